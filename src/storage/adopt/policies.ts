import pg from 'pg';
import { ADDING_MEMBER_SETTING } from '../../modules/add-member.ts';
import { checkFunction } from './check-function.ts';
import { allows, areSet, columnsOf } from './conditions.ts';
import { columnOf, keyedRowsOf, type Relation } from './read-relations.ts';
import {
  dependentsOf,
  isPerTenant,
  readsMoreThanItOwns,
  sameColumns,
  type Link,
  type MappedTable,
  type MappedTables,
} from './rules.ts';

/** SQL that fails as the foreign key `key` of the table does when `target` lacks the row. */
export const raiseMissing = (table: string, key: string, target: string): string =>
  `leasehold_adoption.missing(${[table, key, target].map(pg.escapeLiteral).join(', ')})`;

const forRequests = (condition: string): string =>
  `not leasehold_adoption.is_request() or ${condition}`;

/** The statements that create a table's restrictive policies. `tenants` is the tenants table. */
export function policiesOf(table: MappedTable, tenants: Relation, tables: MappedTables): string[] {
  const { relation, rule } = table;
  if (!isPerTenant(rule)) return [];
  const row = pg.escapeIdentifier(relation.name);
  const policy = (name: string, command: string, condition: string): string =>
    `create policy ${name} on ${relation.sql} as restrictive for ${command}\n  using (${forRequests(condition)})`;
  const onlyOwn = readsMoreThanItOwns(rule) ? ['update', 'delete'] : [];
  const members = dependentsOf(rule, tables).flatMap((each) =>
    each.rule.kind === 'through' ? memberCheck(relation, each.rule.link, each.relation) : [],
  );
  const checks = [writeCheck(table, row, tenants), ...members.map(({ condition }) => condition)];
  return [
    ...members.flatMap(({ statements }) => statements),
    `${policy('leasehold_adopted', 'all', allows(rule, row, 'read'))}\n  with check (${forRequests(checks.join('\n    and '))})`,
    ...onlyOwn.map((command) =>
      policy(`leasehold_adopted_${command}`, command, allows(rule, row, 'change')),
    ),
  ];
}

export const closedPolicy = ({ sql }: Pick<Relation, 'sql'>): string =>
  `create policy leasehold_adopted on ${sql} as restrictive using (leasehold_adoption.refuse_requests(${pg.escapeLiteral(sql)}))`;

/** A row that names another tenant, or another tenant's parent, fails as if that did not exist. */
function writeCheck({ relation, rule }: MappedTable, row: string, tenants: Relation): string {
  const own = allows(rule, row, 'change');
  const orMissing = (columns: string[], key: string, target: Relation): string =>
    `case when ${own} then true\n    when ${areSet(row, columns)} then ${raiseMissing(relation.name, key, target.name)} end`;
  if (rule.kind === 'parent')
    return orMissing(rule.link.columns, rule.link.name, rule.other.relation);
  if (rule.kind !== 'column') return own;
  const columns = [rule.column.name];
  const key = relation.foreignKeys.find((each) => sameColumns(each.columns, columns));
  return orMissing(columns, key?.name ?? `${relation.name}_${rule.column.name}_fkey`, tenants);
}

/**
 * A membership may point only at a user whom the tenant sees already. A policy is checked after the
 * team's triggers have set the row's values, and before the row itself makes that user visible. It
 * needs a function, since PostgreSQL refuses policies that read each other's tables.
 */
function memberCheck(
  relation: Relation,
  link: Link,
  users: Relation,
): { statements: string[]; condition: string } {
  const row = pg.escapeIdentifier(relation.name);
  const types = link.columns.map((name) => columnOf(relation, name)?.type);
  const values = link.columns.map((_, index) => `$${index + 1}`);
  const isVisible = `exists (select from ${keyedRowsOf(users)} u where (${columnsOf('u', link.targetColumns).join(', ')}) = (${values.join(', ')}))`;
  const { name, create } = checkFunction(`(${types.join(', ')}) returns boolean stable`, [
    `return ${isVisible};`,
  ]);
  const condition = `case when not ${areSet(row, link.columns)}
      or current_setting('${ADDING_MEMBER_SETTING}', true) = ${pg.escapeLiteral(relation.name)}
      or ${name}(${columnsOf(row, link.columns).join(', ')}) then true
    else ${raiseMissing(relation.name, link.name, users.name)} end`;
  return { statements: [create, `grant execute on function ${name} to public`], condition };
}
