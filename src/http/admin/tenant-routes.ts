import type { FastifyRequest } from 'fastify';
import { tenantInputSchema, tenantPatchSchema } from '../../config/tenant-input.ts';
import type { ModuleApp } from '../../modules/define-module.ts';
import type { Runtime } from '../../runtime.ts';
import { adminFor } from './admin-for.ts';
import { accepted, operationSchema } from './operation-view.ts';
import { pageSchema } from './paging.ts';
import { skipFastifyValidation } from './parse-body.ts';
import { TenantActions } from './tenant-actions.ts';
import { idSchema, listSchema, moveSchema, removeSchema, restoreSchema } from './tenant-schemas.ts';
import { tenantViewSchema } from './tenant-view.ts';

const tags = ['admin'];
const params = idSchema;
const response = { 200: tenantViewSchema };

/** Adds the routes that register, list, change, move, restore and delete tenants. */
export function addTenantRoutes(app: ModuleApp, runtime: Runtime): void {
  const actions = (request: FastifyRequest): TenantActions =>
    new TenantActions(runtime, adminFor(runtime, request));

  app.post(
    '/tenants',
    {
      ...skipFastifyValidation,
      schema: {
        summary: 'Register a tenant',
        tags,
        body: tenantInputSchema,
        response: { 201: tenantViewSchema },
      },
    },
    async (request, reply) => {
      const tenant = await actions(request).register(request.body);
      reply.code(201);
      return tenant;
    },
  );

  app.get(
    '/tenants',
    {
      schema: {
        summary: 'List tenants, by id',
        tags,
        querystring: listSchema,
        response: { 200: pageSchema(tenantViewSchema) },
      },
    },
    (request) => actions(request).list(request.query),
  );

  app.get(
    '/tenants/:id',
    { schema: { summary: 'Get a tenant', tags, params, response } },
    (request) => actions(request).get(request.params.id),
  );

  app.patch(
    '/tenants/:id',
    {
      ...skipFastifyValidation,
      schema: {
        summary: 'Change, suspend or resume a tenant',
        tags,
        params,
        body: tenantPatchSchema,
        response,
      },
    },
    (request) => actions(request).change(request.params.id, request.body),
  );

  app.post(
    '/tenants/:id/move',
    {
      ...skipFastifyValidation,
      schema: {
        summary: 'Move a tenant to another mode or server, while it serves',
        tags,
        params,
        body: moveSchema,
        response: { 202: operationSchema },
      },
    },
    async (request, reply) =>
      accepted(reply, await actions(request).submitMove(request.params.id, request.body)),
  );

  app.post(
    '/tenants/:id/restore',
    {
      ...skipFastifyValidation,
      schema: {
        summary: 'Bring back a deleted tenant, with its data',
        tags,
        params,
        body: restoreSchema,
        response,
      },
    },
    (request) => actions(request).restore(request.params.id, request.body),
  );

  app.delete(
    '/tenants/:id',
    {
      schema: {
        summary: 'Delete a tenant, keeping its data unless purge is true',
        tags,
        params,
        querystring: removeSchema,
      },
    },
    async (request, reply) => {
      await actions(request).remove(request.params.id, request.query.purge);
      reply.code(204);
    },
  );
}
