import type { FastifySchema } from 'fastify';
import { isRecord } from '../../config/validate/is-record.ts';
import { isPlainObject } from '../../config/validate/is-plain-object.ts';

const REQUEST_PARTS = ['body', 'querystring', 'query', 'params', 'headers'];
const JSON_TYPES: unknown[] = ['object', 'array', 'string', 'number', 'integer', 'boolean', 'null'];
/** TypeBox marks each of its schemas with `~kind`. */
const KEYWORDS = ['$ref', 'anyOf', 'oneOf', 'allOf', 'enum', 'const', '~kind'];

/** Whether a schema describes what a request brings or what a reply takes. */
export type Direction = 'input' | 'output';

/** Whether this is an object of a validation library, such as Zod, and not a JSON Schema. */
export function isLibrarySchema(schema: unknown): boolean {
  if (!isRecord(schema)) return typeof schema === 'function';
  return !isPlainObject(schema) || Object.prototype.propertyIsEnumerable.call(schema, '~standard');
}

/** Some libraries take plain objects too, so a JSON Schema is known by its keywords. */
export function looksLikeJsonSchema(schema: unknown): boolean {
  if (!isRecord(schema) || isLibrarySchema(schema)) return typeof schema === 'boolean';
  return JSON_TYPES.includes([schema.type].flat()[0]) || KEYWORDS.some((word) => word in schema);
}

/** In a module, all plain JSON data is a JSON Schema too, such as `{}` or `{ description }`. */
export const isModuleJsonSchema = (schema: unknown): boolean =>
  looksLikeJsonSchema(schema) || (isRecord(schema) && isJsonData(schema));

function isJsonData(value: unknown): boolean {
  if (Array.isArray(value)) return value.every(isJsonData);
  if (!isRecord(value)) return typeof value !== 'function';
  return !isLibrarySchema(value) && Object.values(value).every(isJsonData);
}

/** Copies a route's `schema`, with each schema in it replaced by the result of `replace`. */
export function mapSchemas(
  route: FastifySchema,
  replace: (schema: unknown, direction: Direction) => unknown,
): FastifySchema {
  const mapPart = (part: unknown, direction: Direction): unknown => {
    if (isLibrarySchema(part) || !isRecord(part) || !isRecord(part.content)) {
      return replace(part, direction);
    }
    const content = mapValues(part.content, (entry) =>
      isRecord(entry) ? { ...entry, schema: replace(entry.schema, direction) } : entry,
    );
    return { ...part, content };
  };
  return mapValues(route, (value, key) => {
    if (REQUEST_PARTS.includes(key)) return mapPart(value, 'input');
    if (key !== 'response' || !isRecord(value)) return value;
    return mapValues(value, (reply) => mapPart(reply, 'output'));
  });
}

export function someSchema(
  route: FastifySchema | undefined,
  test: (schema: unknown) => boolean,
): boolean {
  let found = false;
  mapSchemas(route ?? {}, (schema) => {
    found ||= test(schema);
  });
  return found;
}

export const mapValues = (object: object, map: (value: unknown, key: string) => unknown): object =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, map(value, key)]));
