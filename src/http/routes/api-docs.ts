import swagger from '@fastify/swagger';
import swaggerUi from '@fastify/swagger-ui';
import type { FastifyInstance, FastifySchema } from 'fastify';
import { isRecord } from '../../config/validate/is-record.ts';
import { describeSchemas } from '../schemas/describe-schemas.ts';

type Security = NonNullable<FastifySchema['security']>;

/** Serves `/openapi.json` and `/docs`, for the routes that are added to the scope afterwards. */
export async function addApiDocs(app: FastifyInstance, schemes: readonly string[]): Promise<void> {
  await app.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: {
        title: 'Leasehold',
        version: '1',
        description: 'Errors are RFC 9457 problem documents with a stable `code`.',
      },
      components: {
        securitySchemes: { bearer: securitySchemeFor(schemes) },
      },
      security: [{ bearer: [] }],
    },
    transform(documented) {
      const { schema: described, url } = describeSchemas(documented);
      const schema = withPathParameters(described, url);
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

/** OpenAPI's `bearer` always sends that word. For another, the reader types the whole header. */
function securitySchemeFor(schemes: readonly string[]) {
  if (schemes.some((scheme) => scheme.toLowerCase() === 'bearer')) {
    return { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' } as const;
  }
  const description = `${schemes[0]} <token>. Admin routes take Bearer <token> too.`;
  return { type: 'apiKey', in: 'header', name: 'Authorization', description } as const;
}

/** Adds the path's parameters that `params` leaves out, such as one in a module's prefix. */
function withPathParameters(schema: FastifySchema, url: string): FastifySchema {
  const { params } = schema ?? {};
  if (!isRecord(params) || !isRecord(params.properties)) return schema;
  const names = Array.from(url.matchAll(/\/:(\w+)/g), ([, name = '']) => name);
  const inPath = Object.fromEntries(names.map((name) => [name, { type: 'string' }]));
  return { ...schema, params: { ...params, properties: { ...inPath, ...params.properties } } };
}
