/** A value in a find that becomes a parameter of its SQL. */
export type FindValue = string | number | bigint | Date;

export type Options = Record<string, unknown>;

/** The arguments of the driver's `find`. MikroORM has applied the filters and custom types. */
export interface Find {
  readonly where: unknown;
  readonly options: Options;
}

/** A find, split into what decides its SQL and what is only sent with it. */
export interface FindShape {
  /** Equal for two finds only if they differ in nothing but their `values`. It holds none of them. */
  readonly key: string;
  readonly values: FindValue[];
}

/**
 * What each option means for the SQL. One that holds `values` is read as a condition is. A find with
 * an option that is not listed here has no shape.
 */
const OPTIONS: Record<string, 'values' | 'structure' | 'nothing' | undefined> = {
  __proto__: null as never,
  limit: 'values',
  offset: 'values',
  populateFilter: 'values',
  populateWhere: 'values',
  _populateWhere: 'values',
  exclude: 'structure',
  fields: 'structure',
  flags: 'structure',
  orderBy: 'structure',
  populate: 'structure',
  populateOrderBy: 'structure',
  strategy: 'structure',
  cache: 'nothing',
  connectionType: 'nothing',
  convertCustomTypes: 'nothing',
  ctx: 'nothing',
  disableIdentityMap: 'nothing',
  em: 'nothing',
  failHandler: 'nothing',
  filters: 'nothing',
  flushMode: 'nothing',
  inflightQueryAbortStrategy: 'nothing',
  loggerContext: 'nothing',
  logging: 'nothing',
  refresh: 'nothing',
  signal: 'nothing',
  strict: 'nothing',
  visited: 'nothing',
  where: 'nothing',
};

/** The operators for which MikroORM writes the same SQL whatever the value is. */
const OPERATORS = new Set(
  '$and $or $not $eq $ne $gt $gte $lt $lte $in $nin $like $ilike $exists'.split(' '),
);
/** MikroORM hides this property on the condition of a strict filter. */
const STRICT_MARK = '__strict';

const MAX_KEY_LENGTH = 2000;
const MAX_DEPTH = 16;

const isPlain = (value: object): value is Options => {
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
};

/** The letter for a value's type. Undefined for one that MikroORM may treat in a way of its own. */
function letterOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value ? 's' : undefined;
  if (typeof value === 'number') return value > 0 ? 'p' : value < 0 ? 'n' : undefined;
  if (typeof value === 'bigint') return value ? 'b' : undefined;
  return value instanceof Date ? 'd' : undefined;
}

class ShapeReader implements FindShape {
  key = '';
  readonly values: FindValue[] = [];

  /** Returns false for anything that is not fully understood, such as an `sql` fragment. */
  read(node: unknown, hasValues: boolean, depth = 0): boolean {
    if (depth > MAX_DEPTH || this.key.length > MAX_KEY_LENGTH) return false;
    const letter = hasValues ? letterOf(node) : undefined;
    if (letter) {
      this.key += letter;
      this.values.push(node as FindValue);
    } else if (typeof node === 'string') {
      // With its length, no text can pass for another part of a key.
      this.key += `"${node.length}:${node}`;
    } else if (typeof node === 'boolean' || node === 0 || node === null || node === undefined) {
      this.key += `(${String(node)})`;
    } else if (Array.isArray(node)) {
      this.key += '[';
      for (const item of node) if (!this.read(item, hasValues, depth + 1)) return false;
      this.key += ']';
    } else if (typeof node === 'object' && isPlain(node)) {
      this.key += '{';
      for (const name of Reflect.ownKeys(node)) {
        if (typeof name === 'symbol' || name === STRICT_MARK) return false;
        if (name.startsWith('$') && !OPERATORS.has(name)) return false;
        this.key += `${name.length}:${name}`;
        if (!this.read(node[name], hasValues, depth + 1)) return false;
      }
      this.key += '}';
    } else return false;
    return true;
  }
}

/** In place of a condition, `populateWhere` may be a word such as `infer`. */
const holdsValues = (options: Options, name: string): boolean =>
  OPTIONS[name] === 'values' &&
  !(name.endsWith('populateWhere') && typeof options[name] === 'string');

/** Undefined if the find has anything that is not fully understood. */
export function shapeOfFind({ where, options }: Find): FindShape | undefined {
  const reader = new ShapeReader();
  if (!reader.read(where, true)) return undefined;
  for (const name in options) {
    const meaning = OPTIONS[name];
    if (meaning === 'nothing' || options[name] === undefined) continue;
    reader.key += `;${name}`;
    if (!meaning || !reader.read(options[name], holdsValues(options, name))) return undefined;
  }
  return reader.key.length > MAX_KEY_LENGTH ? undefined : reader;
}

/**
 * A copy of a find that has a shape, with other values. It lacks the options that mean nothing for
 * the SQL, and so holds nothing of a lease.
 */
export function withValues({ where, options }: Find, values: readonly FindValue[]): Find {
  const remaining = values.values();
  const copy = (node: unknown, hasValues: boolean): unknown => {
    if (hasValues && letterOf(node)) return remaining.next().value;
    if (Array.isArray(node)) return node.map((item) => copy(item, hasValues));
    if (typeof node !== 'object' || node === null) return node;
    const entries = Object.entries(node).map(([name, item]) => [name, copy(item, hasValues)]);
    return Object.fromEntries(entries);
  };
  const find: Find = { where: copy(where, true), options: {} };
  for (const name in options) {
    if (OPTIONS[name] !== 'nothing')
      find.options[name] = copy(options[name], holdsValues(options, name));
  }
  return find;
}
