import Type from 'typebox';
import { tenantIdSchema } from '../../config/tenant-input.ts';
import type { ModuleApp } from '../../modules/define-module.ts';
import type { Runtime } from '../../runtime.ts';
import { anyObject, textOrNull } from './field-schemas.ts';
import { limitSchema, readPage, pageSchema } from './paging.ts';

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

/** Serves `GET /admin/audit`. */
export function addAuditRoute(app: ModuleApp, runtime: Runtime): void {
  app.get(
    '/audit',
    {
      schema: {
        summary: 'List admin actions, newest first',
        tags: ['admin'],
        querystring: Type.Object({
          limit: limitSchema,
          cursor: Type.Optional(Type.String({ pattern: '^[0-9]{1,18}$' })),
          tenant: Type.Optional(tenantIdSchema),
        }),
        response: { 200: pageSchema(auditEntrySchema) },
      },
    },
    ({ query: { limit, cursor, tenant } }) =>
      readPage(limit, (limit) => runtime.registry.audit.list({ limit, before: cursor, tenant })),
  );
}
