/** The parts of JSON Schema that the settings and tenant schemas use. */
export interface SchemaNode {
  type?: string;
  anyOf?: SchemaNode[];
  enum?: unknown[];
  const?: unknown;
  default?: unknown;
  properties?: Record<string, SchemaNode>;
  patternProperties?: Record<string, SchemaNode>;
  required?: string[];
  items?: SchemaNode;
  minItems?: number;
  maxItems?: number;
  minimum?: number;
  exclusiveMinimum?: number;
  maximum?: number;
  minLength?: number;
  maxLength?: number;
  pattern?: string;
  /** For a string with a `pattern`: the rule in words. Messages put it after "must be". */
  description?: string;
}

/** The values that an `enum` or `const` schema allows. Undefined for other schemas. */
export function allowedValues(schema: SchemaNode): unknown[] | undefined {
  return schema.enum ?? ('const' in schema ? [schema.const] : undefined);
}

/** Describes the values that a schema allows, in words that can follow "must be". */
export function describeSchema(schema: SchemaNode): string {
  const choices =
    schema.anyOf?.map(describeSchema) ?? allowedValues(schema)?.map((c) => JSON.stringify(c));
  if (choices) return new Intl.ListFormat('en-GB', { type: 'disjunction' }).format(choices);
  switch (schema.type) {
    case 'integer':
      return `a whole number${describeRange(schema)}`;
    case 'number':
      return `a number${describeRange(schema)}`;
    case 'string':
      if (schema.pattern) return schema.description ?? `text that matches ${schema.pattern}`;
      if (schema.maxLength)
        return `text of ${schema.minLength ?? 0} to ${schema.maxLength} characters`;
      return schema.minLength ? 'text that is not empty' : 'text';
    case 'boolean':
      return 'true or false';
    case 'array':
      return 'a list';
    case 'object':
      return 'an object';
    case 'null':
      return 'null';
    default:
      return `a ${schema.type ?? 'value'}`;
  }
}

function describeRange({ minimum, exclusiveMinimum, maximum }: SchemaNode): string {
  const upTo = maximum === undefined ? '' : ` to ${maximum}`;
  if (exclusiveMinimum !== undefined) return ` above ${exclusiveMinimum}${upTo && `, up${upTo}`}`;
  if (minimum === undefined) return upTo && ` up${upTo}`;
  return upTo ? ` from ${minimum}${upTo}` : ` of at least ${minimum}`;
}
