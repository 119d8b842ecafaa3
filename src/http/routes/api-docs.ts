import swagger from '@fastify/swagger';
import swaggerUi from '@fastify/swagger-ui';
import type { FastifyInstance, FastifySchema } from 'fastify';
import { describeSchemas } from '../schemas/describe-schemas.ts';

type Security = NonNullable<FastifySchema['security']>;

/** Serves `/openapi.json` and `/docs`, for the routes that are added to the scope afterwards. */
export async function addApiDocs(app: FastifyInstance): Promise<void> {
  await app.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: {
        title: 'Leasehold',
        version: '1',
        description: 'Errors are RFC 9457 problem documents with a stable `code`.',
      },
      components: {
        securitySchemes: { bearer: { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' } },
      },
      security: [{ bearer: [] }],
    },
    transform(documented) {
      const { schema, url } = describeSchemas(documented);
      const { anonymous } = documented.route.config?.leasehold ?? {};
      if (!anonymous) return { schema, url };
      // In OpenAPI, `{}` is the choice to send no credentials.
      const security = anonymous === 'always' ? [] : ([{}, { bearer: [] }] as Security);
      return { schema: { security, ...schema }, url };
    },
  });
  await app.register(swaggerUi, { routePrefix: '/docs', indexPrefix: app.prefix });
  app.get('/openapi.json', { schema: { hide: true } }, () => app.swagger());
}
