import type { TSchema } from 'typebox';
import { Compile, type Validator } from 'typebox/compile';
import { expandVariables } from './expand-variables.ts';
import { isRecord } from './is-record.ts';
import { didYouMean } from './did-you-mean.ts';
import type { KeyPath, ReportProblem } from './problems.ts';
import { allowedValues, describeSchema, type SchemaNode } from './schema-node.ts';

export interface ApplySchemaOptions {
  report: ReportProblem;
  /** Accept what people type in files: wrong case, stray spaces, quoted numbers, null for unset. */
  tolerant?: boolean;
  /** The variables that `${NAME}` is read from. If unset, nothing is expanded. */
  env?: NodeJS.ProcessEnv;
  /** Fill in the schema's defaults. */
  defaults?: boolean;
}

/**
 * Returns a copy of `value` without the parts that do not match `schema`, and reports each of those
 * parts. TypeBox checks only the leaf values. Objects and arrays are walked here because TypeBox
 * stops after eight errors, and that limit can only be changed for the whole process.
 */
export function applySchema(schema: TSchema, value: unknown, options: ApplySchemaOptions): unknown {
  return walk(schema, value, [], options);
}

/** Trims and lower-cases a key, for comparing keys in tolerant mode. */
export const normalizeKey = (key: string): string => key.trim().toLowerCase();

function walk(
  schema: SchemaNode,
  value: unknown,
  path: KeyPath,
  options: ApplySchemaOptions,
): unknown {
  if (schema.anyOf) return walkUnion(schema.anyOf, value, path, options);
  if (schema.type === 'array' && (Array.isArray(value) || (options.tolerant && isText(value)))) {
    return walkList(schema, Array.isArray(value) ? value : [value], path, options);
  }
  if (schema.type === 'object' && isRecord(value)) return walkObject(schema, value, path, options);
  return walkLeaf(schema, value, path, options);
}

function walkUnion(
  branches: SchemaNode[],
  value: unknown,
  path: KeyPath,
  options: ApplySchemaOptions,
): unknown {
  const kind = value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value;
  const sameType = branches.filter(({ type }) => (type === 'integer' ? 'number' : type) === kind);
  const fitting = [...sameType, ...branches].find((branch) => {
    let fits = true;
    walk(branch, value, path, {
      ...options,
      report() {
        fits = false;
      },
    });
    return fits;
  });
  // If no branch matches but exactly one has the value's type, report that branch's errors.
  const chosen = fitting ?? (sameType.length === 1 ? sameType[0] : undefined);
  if (chosen) return walk(chosen, value, path, options);
  return walkLeaf({ anyOf: branches }, value, path, options);
}

function walkList(
  schema: SchemaNode,
  list: unknown[],
  path: KeyPath,
  options: ApplySchemaOptions,
): unknown {
  const { items = {}, minItems = 0, maxItems = Infinity } = schema;
  if (list.length > maxItems) {
    return options.report(path, `has ${list.length} entries; the limit is ${maxItems}`);
  }
  if (list.length < minItems) return options.report(path, `must list at least ${minItems}`);
  return Array.from(list, (item, index) => walk(items, item, [...path, index], options));
}

function walkObject(
  schema: SchemaNode,
  object: Record<string, unknown>,
  path: KeyPath,
  options: ApplySchemaOptions,
): unknown {
  const { properties = {}, required = [] } = schema;
  const known = Object.keys(properties);
  const anyKeySchema = Object.values(schema.patternProperties ?? {})[0];
  if (known.length === 0 && !anyKeySchema) return object;

  const entries: [string, unknown][] = [];
  const given = new Set<string>();
  for (const [typed, value] of Object.entries(object)) {
    if (value === undefined || (options.tolerant && value === null)) continue;
    let key = typed;
    if (options.tolerant && !known.includes(key)) {
      key = known.find((name) => normalizeKey(name) === normalizeKey(typed)) ?? typed.trim();
    }
    const child = known.includes(key) ? properties[key] : anyKeySchema;
    if (!child) {
      const meant = didYouMean(key, known) ?? known.find((name) => lacksUnit(key, name));
      const hint = meant ? `did you mean "${meant}"?` : `the valid names are ${known.join(', ')}`;
      options.report([...path, key], `is unknown; ${hint}`);
      // Do not also report the intended key as missing.
      if (meant && !Object.hasOwn(object, meant)) given.add(meant);
      continue;
    }
    given.add(key);
    const result = walk(child, value, [...path, key], options);
    if (result !== undefined) entries.push([key, result]);
  }
  for (const key of known) {
    const child = properties[key];
    if (given.has(key) || !child) continue;
    if (child.default === undefined) {
      if (required.includes(key)) options.report([...path, key], 'is required');
    } else if (options.defaults) {
      entries.push([key, walk(child, child.default, [...path, key], options)]);
    }
  }
  return Object.fromEntries(entries);
}

/** Whether `key` is `name` without its unit, such as `acquireTimeout` for `acquireTimeoutMs`. */
const lacksUnit = (key: string, name: string): boolean =>
  normalizeKey(key) === normalizeKey(name.replace(/(Ms|Bytes|Seconds)$/, ''));

const isText = (value: unknown): value is string => typeof value === 'string';

const validators = new WeakMap<SchemaNode, Validator>();

function walkLeaf(
  schema: SchemaNode,
  given: unknown,
  path: KeyPath,
  { report, tolerant, env }: ApplySchemaOptions,
): unknown {
  let value = given;
  if (env && isText(value) && value.includes('${')) {
    const expansion = expandVariables(value, env);
    if (expansion.unset.length > 0) {
      return report(path, `needs ${expansion.unset.join(' and ')} to be set in the environment`);
    }
    value = expansion.text;
  }
  if (tolerant) value = coerce(schema, value);
  if (isText(value) && (value.includes('\0') || !value.isWellFormed())) {
    return report(path, 'holds a NUL or half of a surrogate pair, which PostgreSQL cannot store');
  }

  let validator = validators.get(schema);
  if (!validator) {
    validator = Compile(schema as TSchema);
    validators.set(schema, validator);
  }
  if (validator.Check(value)) return value;

  const meant = isText(value) && didYouMean(value, allowedValues(schema)?.filter(isText) ?? []);
  return report(
    path,
    `must be ${describeSchema(schema)}${meant ? `; did you mean "${meant}"?` : ''}`,
  );
}

function coerce(schema: SchemaNode, value: unknown): unknown {
  if (typeof value === 'number' && schema.type === 'string') return String(value);
  if (!isText(value)) return value;
  const text = value.trim();
  const choices = allowedValues(schema) ?? (schema.type === 'boolean' ? [true, false] : undefined);
  if (choices)
    return choices.find((choice) => normalizeKey(String(choice)) === normalizeKey(text)) ?? text;
  if (schema.type !== 'integer' && schema.type !== 'number') return text;
  // Do not convert "30.000": it means thirty in some countries and thirty thousand in others.
  if (/^[1-9]\d{0,2}\.\d{3}$/.test(text)) return text;
  return /^[+-]?\d+(\.\d+)?(e[+-]?\d+)?$/i.test(text) ? Number(text) : text;
}
