import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import Type from 'typebox';
import { tenantIdSchema, tenantInputSchema } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { formatList } from '../../format-list.ts';
import type { Runtime } from '../../runtime.ts';
import type { ModuleApp } from '../../modules/define-module.ts';
import { adminFor } from './admin-for.ts';
import { accepted, operationSchema } from './operation-view.ts';
import { bodyUnchecked, parseBody } from './parse-body.ts';

const ARCHIVE = 'application/octet-stream';
const tags = ['admin'];

const { name, mode, server } = tenantInputSchema.properties;
const withoutExtras = Type.Optional(
  Type.Boolean({ description: 'Leave out what was made by hand.' }),
);
const importSchema = Type.Object(
  {
    id: Type.Optional(tenantIdSchema),
    name,
    mode,
    server,
    withoutExtras: Type.Optional(
      Type.Enum(['true', 'false'], {
        description: 'Leave out the tables that no migration creates.',
      }),
    ),
  },
  { additionalProperties: false },
);

/** Needs a scope of its own, since it reads bodies as streams. */
export function addArchiveRoutes(app: ModuleApp, runtime: Runtime): void {
  app.removeAllContentTypeParsers();
  app.addContentTypeParser(ARCHIVE, (_request, body, done) => done(null, body));

  app.get(
    '/tenants/:id/export',
    {
      exposeHeadRoute: false,
      schema: {
        summary: "Download an archive of a tenant's data",
        tags,
        params: Type.Object({ id: tenantIdSchema }),
        querystring: Type.Object({ withoutExtras }),
        produces: [ARCHIVE],
      },
    },
    async (request, reply) => {
      const output = new PassThrough();
      const nameLeftOut = (leftOut: string[]): void => {
        if (leftOut.length > 0) reply.header('leasehold-left-out', encodeURI(formatList(leftOut)));
      };
      const options = request.query.withoutExtras ? { withoutExtras: nameLeftOut } : {};
      const exported = adminFor(runtime, request).export(request.params.id, output, options);
      // A refusal comes before the first byte. A later failure cuts the reply off.
      await Promise.race([once(output, 'readable'), exported]);
      exported.catch((error) => request.log.warn({ cause: messageOf(error) }, 'export cut off'));
      return reply.type(ARCHIVE).header('cache-control', 'no-store').send(output);
    },
  );

  app.post(
    '/imports',
    {
      ...bodyUnchecked,
      schema: {
        summary: 'Register a tenant from the archive in the body',
        tags,
        consumes: [ARCHIVE],
        querystring: importSchema,
        response: { 202: operationSchema },
      },
    },
    async (request, reply) => {
      // A refusal may leave most of the body unread.
      reply.header('connection', 'close');
      const query = parseBody('The import', importSchema, { ...request.query });
      const options = { ...query, withoutExtras: query.withoutExtras === 'true' || undefined };
      if (!(request.body instanceof Readable))
        throw new LeaseholdError(
          'VALIDATION_FAILED',
          `Send the archive as the body, as ${ARCHIVE}.`,
        );
      return accepted(reply, await adminFor(runtime, request).import(request.body, options));
    },
  );
}
