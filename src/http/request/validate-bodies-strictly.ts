import AjvCompiler from '@fastify/ajv-compiler';
import type { FastifyInstance } from 'fastify';

type Compile = (route: { httpPart?: string }) => unknown;

/**
 * Turns off type coercion for request bodies, where Fastify would read `"stock": null` as 0. Path
 * parameters and query strings arrive as text, so they are still coerced.
 */
export function validateBodiesStrictly(app: FastifyInstance): void {
  const build = AjvCompiler() as unknown as (schemas: unknown, options: object) => Compile;
  const buildValidator = (schemas: unknown, options: { customOptions?: object }): Compile => {
    const lenient = build(schemas, options);
    const strict = build(schemas, {
      ...options,
      customOptions: { ...options.customOptions, coerceTypes: false },
    });
    return (route) => (route.httpPart === 'body' ? strict : lenient)(route);
  };
  app.setSchemaController({ compilersFactory: { buildValidator: buildValidator as never } });
}
