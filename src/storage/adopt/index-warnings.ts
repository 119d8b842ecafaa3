import pg from 'pg';
import type { Adopts } from '../../modules/adopts.ts';
import { obstacle, type Obstacle } from './obstacle.ts';
import { columnOf, type Index, type Relation } from './read-relations.ts';
import { isPerTenant, sameColumns, type MappedTable, type MappedTables } from './rules.ts';

/** Warns of the indexes that the policies need or defeat, and of unique keys that span tenants. */
export function indexWarnings(adopts: Adopts, tables: MappedTables): Obstacle[] {
  return [...tables.values()]
    .filter(({ rule, isTop }) => isTop && isPerTenant(rule))
    .flatMap((table) => [
      ...missingIndex(table),
      ...blockedIndexes(adopts, table),
      ...spanningKeys(table, tables),
    ]);
}

const startsWith = ({ columns, partial }: Index, wanted: readonly string[]): boolean =>
  !partial && sameColumns(columns.slice(0, wanted.length), wanted);

function missingIndex({ relation, rule }: MappedTable): Obstacle[] {
  const table = rule.kind === 'through' ? rule.other.relation : relation;
  const columns = 'link' in rule ? rule.link.columns : 'column' in rule ? [rule.column.name] : [];
  const serving = [columns];
  if (rule.kind === 'through' && 'column' in rule.other.rule)
    serving.push([rule.other.rule.column.name, ...columns]);
  if (table.indexes.some((index) => serving.some((each) => startsWith(index, each)))) return [];
  // A partitioned table cannot be indexed concurrently.
  const how = table.partitioned ? '' : 'concurrently ';
  return [
    obstacle(
      'warning',
      table.sql,
      `has no index that starts with ${columns.join(', ')}, so finding a tenant's ${relation.name} reads the whole table.`,
      'Add one.',
      `create index ${how}on ${table.sql} (${columns.map(pg.escapeIdentifier).join(', ')})`,
    ),
  ];
}

function blockedIndexes({ search = [] }: Adopts, { relation, rule }: MappedTable): Obstacle[] {
  if (rule.kind === 'tenants' || search.includes(relation.name)) return [];
  const remedy =
    rule.kind === 'column'
      ? `Add ${JSON.stringify(relation.name)} to the list "search" of the map.`
      : 'Index a generated column that plain comparisons can search, or give the table a tenant column and list it in "search".';
  const problem = `on ${relation.sql} cannot serve requests' searches: under a policy, PostgreSQL uses an index only for leakproof operators.`;
  return relation.indexes
    .filter(({ blocked }) => blocked)
    .map(({ name }) => obstacle('warning', `The index ${name}`, problem, remedy));
}

/** A number or a UUID that identifies a row is not chosen by a tenant, and says nothing about one. */
function isSurrogate(relation: Relation, { columns, primary }: Index): boolean {
  const [first, ...more] = columns.map((name) => columnOf(relation, name ?? '')?.type ?? '');
  if (primary && columns.includes('id')) return true;
  return (
    more.length === 0 && (first === 'uuid' || (primary && /^(small|big)?int/.test(first ?? '')))
  );
}

function spanningKeys({ relation, rule }: MappedTable, tables: MappedTables): Obstacle[] {
  if (rule.kind !== 'column' && rule.kind !== 'parent') return [];
  const own = rule.kind === 'parent' ? rule.link.columns : [rule.column.name];
  const toOwnRows = relation.foreignKeys.filter(({ target }) =>
    ['tenants', 'column', 'parent'].includes(tables.get(target)?.rule.kind ?? ''),
  );
  const perTenant = [own, ...toOwnRows.map(({ columns }) => columns)];
  return relation.indexes
    .filter((index) => index.unique && !isSurrogate(relation, index))
    .filter(({ columns }) => !perTenant.some((key) => key.every((name) => columns.includes(name))))
    .map(({ name }) =>
      obstacle(
        'warning',
        `The unique key ${name}`,
        `on ${relation.sql} spans tenants, so a conflict tells one tenant that another has that value.`,
        `Add ${own.join(', ')} to it, unless it is meant to be unique among all tenants.`,
      ),
    );
}
