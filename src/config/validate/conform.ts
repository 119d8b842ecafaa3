import type { TSchema } from 'typebox';
import { Compile, type Validator } from 'typebox/compile';
import { expandVariables } from './expand-variables.ts';
import { nearMiss } from './near-miss.ts';
import type { Path, Report } from './problems.ts';
import { choicesOf, describe, type SchemaNode } from './schema-node.ts';

export interface ConformOptions {
  report: Report;
  /** Forgive what people type in files: case, stray spaces, quoted numbers, null for "not set". */
  tolerant?: boolean;
  /** Where `${NAME}` is read from. Without it, nothing is expanded. */
  env?: NodeJS.ProcessEnv;
  /** Fill in the schema's defaults. */
  defaults?: boolean;
}

/**
 * Copies `value`, leaving out and reporting whatever does not fit `schema`. TypeBox judges each
 * single value. The walk is ours because TypeBox stops at eight errors, by a process-wide setting.
 */
export function conform(schema: TSchema, value: unknown, options: ConformOptions): unknown {
  return walk(schema, value, [], options);
}

/** A key as tolerant reading compares it. */
export const foldKey = (key: string): string => key.trim().toLowerCase();

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function walk(schema: SchemaNode, value: unknown, path: Path, options: ConformOptions): unknown {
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
  path: Path,
  options: ConformOptions,
): unknown {
  const kind = value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value;
  const alike = branches.filter(({ type }) => (type === 'integer' ? 'number' : type) === kind);
  const fitting = [...alike, ...branches].find((branch) => {
    let fits = true;
    walk(branch, value, path, { ...options, report: () => (fits = false) });
    return fits;
  });
  const chosen = fitting ?? (alike.length === 1 ? alike[0] : undefined);
  if (chosen) return walk(chosen, value, path, options);
  return walkLeaf({ anyOf: branches }, value, path, options);
}

function walkList(
  schema: SchemaNode,
  list: unknown[],
  path: Path,
  options: ConformOptions,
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
  path: Path,
  options: ConformOptions,
): unknown {
  const { properties = {}, required = [] } = schema;
  const known = Object.keys(properties);
  const anyKey = Object.values(schema.patternProperties ?? {})[0];
  if (known.length === 0 && !anyKey) return object;

  const entries: [string, unknown][] = [];
  const given = new Set<string>();
  for (const [typed, value] of Object.entries(object)) {
    if (value === undefined || (options.tolerant && value === null)) continue;
    let key = typed;
    if (options.tolerant && !known.includes(key)) {
      key = known.find((name) => foldKey(name) === foldKey(typed)) ?? typed.trim();
    }
    const child = known.includes(key) ? properties[key] : anyKey;
    if (!child) {
      const meant = nearMiss(key, known) ?? known.find((name) => isUnitless(key, name));
      const hint = meant ? `did you mean "${meant}"?` : `the names here are ${known.join(', ')}`;
      options.report([...path, key], `is unknown; ${hint}`);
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

const isUnitless = (key: string, name: string): boolean =>
  foldKey(key) === foldKey(name.replace(/(Ms|Bytes|Seconds)$/, ''));

const isText = (value: unknown): value is string => typeof value === 'string';

const validators = new WeakMap<SchemaNode, Validator>();

function walkLeaf(
  schema: SchemaNode,
  given: unknown,
  path: Path,
  { report, tolerant, env }: ConformOptions,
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
  if (!validator) validators.set(schema, (validator = Compile(schema as TSchema)));
  if (validator.Check(value)) return value;

  const meant = isText(value) && nearMiss(value, choicesOf(schema)?.filter(isText) ?? []);
  return report(path, `must be ${describe(schema)}${meant ? `; did you mean "${meant}"?` : ''}`);
}

function coerce(schema: SchemaNode, value: unknown): unknown {
  if (typeof value === 'number' && schema.type === 'string') return String(value);
  if (!isText(value)) return value;
  const text = value.trim();
  const choices = choicesOf(schema) ?? (schema.type === 'boolean' ? [true, false] : undefined);
  if (choices) return choices.find((choice) => foldKey(String(choice)) === foldKey(text)) ?? text;
  if (schema.type !== 'integer' && schema.type !== 'number') return text;
  // "30.000" is thirty to some and thirty thousand to others.
  if (/^[1-9]\d{0,2}\.\d{3}$/.test(text)) return text;
  return /^[+-]?\d+(\.\d+)?(e[+-]?\d+)?$/i.test(text) ? Number(text) : text;
}
