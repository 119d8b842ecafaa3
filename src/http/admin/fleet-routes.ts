import Type from 'typebox';
import { tenantIdSchema } from '../../config/tenant-input.ts';
import { migrationOptionsSchema } from '../../fleet/migrations/migration-options.ts';
import { planMigration, migrationStatus } from '../../fleet/migrations/plan-migration.ts';
import type { ModuleApp } from '../../modules/define-module.ts';
import { OPERATION_KINDS, OPERATION_STATUSES } from '../../registry/operations/operation.ts';
import type { Runtime } from '../../runtime.ts';
import { adminFor } from './admin-for.ts';
import {
  accepted,
  anyObject,
  operationIdSchema,
  operationSchema,
  textOrNull,
} from './operation-view.ts';
import { limitSchema, page, pageSchema } from './paging.ts';
import { bodyUnchecked, parseBody } from './parse-body.ts';

const tags = ['admin'];

const statusSchema = Type.Object({
  tenants: Type.Integer(),
  behind: Type.Integer({ description: 'How many tenants wait for something.' }),
  pending: Type.Array(Type.Object({ step: Type.String(), tenants: Type.Integer() })),
});

const auditEntrySchema = Type.Object({
  id: Type.String(),
  at: Type.String(),
  actor: Type.String(),
  issuer: textOrNull,
  action: Type.String(),
  tenant: textOrNull,
  details: anyObject,
  outcome: textOrNull,
  operation: textOrNull,
});

export function addFleetRoutes(app: ModuleApp, runtime: Runtime): void {
  const store = runtime.registry.operations;

  app.post(
    '/migrations',
    {
      ...bodyUnchecked,
      schema: {
        summary: "Migrate the fleet to this instance's modules",
        tags,
        body: migrationOptionsSchema,
        response: { 202: operationSchema },
      },
    },
    async (request, reply) => {
      const options = parseBody('The migration', migrationOptionsSchema, request.body);
      return accepted(reply, await adminFor(runtime, request).migrate(options));
    },
  );

  app.get(
    '/migrations',
    {
      schema: {
        summary: "What the fleet lacks of this instance's modules",
        tags,
        response: { 200: statusSchema },
      },
    },
    async () => migrationStatus(await planMigration(runtime)),
  );

  app.get(
    '/operations',
    {
      schema: {
        summary: 'List operations, newest first',
        tags,
        querystring: Type.Object({
          limit: limitSchema,
          cursor: Type.Optional(operationIdSchema),
          kind: Type.Optional(Type.Enum(OPERATION_KINDS)),
          status: Type.Optional(Type.Enum(OPERATION_STATUSES)),
          tenant: Type.Optional(tenantIdSchema),
        }),
        response: { 200: pageSchema(operationSchema) },
      },
    },
    ({ query }) =>
      page(query.limit, (limit) => store.list({ ...query, limit, before: query.cursor })),
  );

  app.get(
    '/operations/:id',
    {
      schema: {
        summary: 'Get an operation',
        tags,
        params: Type.Object({ id: operationIdSchema }),
        response: { 200: operationSchema },
      },
    },
    (request) => store.get(request.params.id),
  );

  app.get(
    '/audit',
    {
      schema: {
        summary: 'List admin actions, newest first',
        tags,
        querystring: Type.Object({
          limit: limitSchema,
          cursor: Type.Optional(Type.String({ pattern: '^[0-9]{1,18}$' })),
          tenant: Type.Optional(tenantIdSchema),
        }),
        response: { 200: pageSchema(auditEntrySchema) },
      },
    },
    ({ query: { limit, cursor, tenant } }) =>
      page(limit, (limit) => runtime.registry.audit.list({ limit, before: cursor, tenant })),
  );
}
