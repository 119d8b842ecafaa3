import Type from 'typebox';
import {
  parseTenantInput,
  parseTenantPatch,
  tenantIdSchema,
  tenantInputSchema,
  tenantPatchSchema,
} from '../../config/tenant-input.ts';
import { changeTenant, requireTenant } from '../../fleet/change-tenant.ts';
import { deleteTenant } from '../../fleet/delete-tenant.ts';
import { registerTenant } from '../../fleet/register-tenant.ts';
import type { Runtime } from '../../fleet/runtime.ts';
import type { ModuleApp } from '../../modules/define-module.ts';
import { tenantViewSchema, viewOf } from './tenant-view.ts';

const tags = ['admin'];
const params = Type.Object({ id: tenantIdSchema });
const response = { 200: tenantViewSchema };

/** Bodies are checked by the code that checks tenants files, which words its refusals better. */
const bodyUnchecked = { validatorCompiler: () => () => true };

export function addTenantRoutes(app: ModuleApp, runtime: Runtime): void {
  app.post(
    '/tenants',
    {
      ...bodyUnchecked,
      schema: {
        summary: 'Register a tenant',
        tags,
        body: tenantInputSchema,
        response: { 201: tenantViewSchema },
      },
    },
    async (request, reply) => {
      const tenant = await registerTenant(runtime, parseTenantInput(request.body), {
        trusted: false,
      });
      reply.code(201);
      return viewOf(runtime, tenant);
    },
  );

  app.get(
    '/tenants',
    {
      schema: {
        summary: 'List tenants, by id',
        tags,
        querystring: Type.Object({
          limit: Type.Optional(Type.Integer({ minimum: 1, maximum: 200 })),
          cursor: Type.Optional(tenantIdSchema),
          search: Type.Optional(
            Type.String({ maxLength: 256, description: 'Part of an id or a name.' }),
          ),
        }),
        response: {
          200: Type.Object({
            items: Type.Array(tenantViewSchema),
            nextCursor: Type.Union([Type.String(), Type.Null()]),
          }),
        },
      },
    },
    async ({ query: { limit = 50, cursor, search } }) => {
      const found = await runtime.registry.list({ after: cursor, limit: limit + 1, search });
      const items = found.slice(0, limit).map((tenant) => viewOf(runtime, tenant));
      return { items, nextCursor: found.length > limit ? (items.at(-1)?.id ?? null) : null };
    },
  );

  app.get(
    '/tenants/:id',
    { schema: { summary: 'Get a tenant', tags, params, response } },
    async (request) => viewOf(runtime, await requireTenant(runtime, request.params.id)),
  );

  app.patch(
    '/tenants/:id',
    {
      ...bodyUnchecked,
      schema: {
        summary: 'Change, suspend or resume a tenant',
        tags,
        params,
        body: tenantPatchSchema,
        response,
      },
    },
    async (request) => {
      const { id } = await requireTenant(runtime, request.params.id);
      const patch = parseTenantPatch(request.body, { id });
      return viewOf(runtime, await changeTenant(runtime, id, patch, { trusted: false }));
    },
  );

  app.delete(
    '/tenants/:id',
    {
      schema: {
        summary: 'Delete a tenant, keeping its data unless purge is true',
        tags,
        params,
        querystring: Type.Object({ purge: Type.Optional(Type.Boolean()) }),
      },
    },
    async (request, reply) => {
      await deleteTenant(runtime, request.params.id, { purge: request.query.purge ?? false });
      reply.code(204);
    },
  );
}
