import { didYouMean } from '../../config/validate/did-you-mean.ts';
import { entryOf, schemaOf, type Adopts, type TableEntry } from '../../modules/adopts.ts';
import { keepsKeysApart } from './key-types.ts';
import { obstacle, type Obstacle } from './obstacle.ts';
import { columnOf, primaryKeyOf, type Column, type Relation } from './read-relations.ts';
import {
  isPerTenant,
  sameColumns,
  type Link,
  type MappedTable,
  type MappedTables,
  type Rule,
} from './rules.ts';

const CLOSED: Rule = { kind: 'closed' };

export interface ResolvedMap {
  /** By OID. It has every relation of the schema, each after those that its rule depends on. */
  tables: MappedTables;
  /** Where the map does not fit the schema. Such a table is closed in `tables`. */
  errors: Obstacle[];
}

class Mismatch extends Error {
  readonly remedy: string;

  constructor(problem: string, remedy: string) {
    super(problem);
    this.remedy = remedy;
  }
}

const suggestion = (name: string, known: string[], otherwise: string): string => {
  const meant = didYouMean(name, known);
  return meant ? `Did you mean ${meant}?` : otherwise;
};

/** Looks up the map's tables, columns and keys in the schema. `adoptsFaults` has ruled out cycles. */
export function resolveMap(adopts: Adopts, relations: readonly Relation[]): ResolvedMap {
  const schema = schemaOf(adopts);
  const byOid = new Map(relations.map((relation) => [relation.oid, relation]));
  const byName = new Map(relations.filter((r) => r.schema === schema).map((r) => [r.name, r]));
  const tables = new Map<number, MappedTable>();
  const begun = new Set<Relation>();
  const errors: Obstacle[] = [];

  function ruleOf(relation: Relation, entry: TableEntry | 'tenants'): Rule {
    const [above] = relation.parents.flatMap((oid) => byOid.get(oid) ?? []);
    // Its rows also show in its table, under that table's entry.
    if (above && (relation.isPartition || isPerTenant(resolve(above)?.rule ?? CLOSED)))
      throw new Mismatch(
        `is a partition or a child of ${above.name}, and follows that table.`,
        'Remove its entry.',
      );
    checkKind(relation, entry);
    if (entry === 'tenants')
      return {
        kind: entry,
        column: requireColumn(relation, adopts.tenants.key),
        sharesNulls: false,
      };
    if (typeof entry === 'string') return { kind: entry };
    if ('column' in entry) {
      const column = requireColumn(relation, entry.column);
      checkKeyType(byName.get(adopts.tenants.table), adopts.tenants.key, column);
      return { kind: 'column', column, sharesNulls: entry.nulls === 'shared' };
    }
    const named = byName.get('parent' in entry ? entry.parent : entry.through);
    const other = named && resolve(named);
    // The other table's own error is reported.
    if (!other || !isPerTenant(other.rule)) return CLOSED;
    const columns = entry.columns === undefined ? undefined : [entry.columns].flat();
    if ('parent' in entry)
      return { kind: 'parent', other, link: findLink(relation, other.relation, columns) };
    const link = findLink(other.relation, relation, columns);
    return { kind: 'through', other, link, write: !!entry.write };
  }

  function resolve(relation: Relation): MappedTable | undefined {
    // Also ends the loop of a table whose `parent` is its own inheritance child. It then stays closed.
    if (begun.has(relation)) return tables.get(relation.oid);
    begun.add(relation);
    const inSchema = relation.schema === schema;
    const isTenants = inSchema && relation.name === adopts.tenants.table;
    const entry = isTenants ? 'tenants' : inSchema ? entryOf(adopts, relation.name) : undefined;
    const above = entry ? undefined : byOid.get(relation.parents[0] ?? 0);
    const followed = above && resolve(above);
    if (!inSchema && !followed) return undefined;
    let rule = followed?.rule ?? CLOSED;
    try {
      if (entry) rule = ruleOf(relation, entry);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      errors.push(obstacle('error', relation.sql, error.message, error.remedy));
    }
    const table = { relation, rule, isTop: !followed };
    tables.set(relation.oid, table);
    return table;
  }

  for (const name of [adopts.tenants.table, ...Object.keys(adopts.tables)]) {
    if (byName.has(name) || entryOf(adopts, name) === 'closed') continue;
    const remedy = suggestion(name, [...byName.keys()], 'Correct the name, or remove the entry.');
    errors.push(obstacle('error', name, `is in the map, but not in the schema ${schema}.`, remedy));
  }
  relations.forEach(resolve);
  return { tables, errors };
}

function checkKind({ kind }: Relation, entry: TableEntry | 'tenants'): void {
  if (entry === 'closed' || entry === 'global' || kind === (entry === 'view' ? 'view' : 'table'))
    return;
  if (kind === 'table')
    throw new Mismatch("is a table, but is listed as 'view'.", 'Say which rows a tenant gets.');
  if (kind === 'view') throw new Mismatch('is a view.', "List it as 'view' or as 'closed'.");
  throw new Mismatch(
    `is a ${kind}, which no policy can guard.`,
    "List it as 'closed', or as 'global' if it holds no tenant's data.",
  );
}

function requireColumn(relation: Relation, name: string): Column {
  const column = columnOf(relation, name);
  if (column) return column;
  const known = relation.columns.map((each) => each.name);
  throw new Mismatch(
    `has no column ${name}.`,
    suggestion(name, known, 'Correct the name in the map.'),
  );
}

function checkKeyType(tenants: Relation | undefined, keyName: string, column: Column): void {
  const key = tenants && columnOf(tenants, keyName);
  if (!key || keepsKeysApart(key, column)) return;
  throw new Mismatch(
    `has the tenant column ${column.name} of type ${column.type}, in which two different keys of type ${key.type} could be equal.`,
    `Give it the type and the collation of ${tenants.name}.${key.name}.`,
  );
}

/** The key by which `from` points at `to`. Without a constraint, it points at the primary key. */
function findLink(from: Relation, to: Relation, columns: string[] | undefined): Link {
  const keys = from.foreignKeys.filter(({ target }) => target === to.oid);
  const matching = columns ? keys.filter((key) => sameColumns(key.columns, columns)) : keys;
  const [key] = matching;
  if (key && matching.every((each) => sameColumns(each.columns, key.columns))) return key;
  if (!columns) {
    const choices = keys.map((each) => JSON.stringify(each.columns)).join(' or ');
    throw new Mismatch(
      `needs one foreign key from ${from.name} to ${to.name}, and there are ${keys.length}.`,
      `Name the columns of ${from.name} in its entry, as "columns"${choices && `: ${choices}`}.`,
    );
  }
  const missing = columns.find((name) => !columnOf(from, name));
  if (missing !== undefined)
    throw new Mismatch(
      `is linked by the column ${missing}, which ${from.name} does not have.`,
      'Correct "columns" in its entry.',
    );
  if (!to.partitioned && to.shows.length > 0)
    throw new Mismatch(
      `is linked by the primary key of ${to.name}, which is not unique among that table's inheritance children.`,
      'Give it a tenant column.',
    );
  const targetColumns = primaryKeyOf(to);
  if (targetColumns?.length !== columns.length)
    throw new Mismatch(
      `has "columns" that match neither a foreign key nor the primary key of ${to.name}.`,
      `Name one column for each of that primary key's, or add a foreign key.`,
    );
  return {
    name: `${from.name}_${columns.join('_')}_fkey`,
    columns,
    targetColumns,
    enforced: false,
  };
}
