import pg from 'pg';
import { allows, areSet } from './conditions.ts';
import type { Relation } from './read-relations.ts';
import { isPerTenant, readsMoreThanItOwns, sameColumns, type MappedTable } from './rules.ts';

/** SQL that fails as the foreign key `key` of the table does when `target` lacks the row. */
export const raiseMissing = (table: string, key: string, target: string): string =>
  `leasehold_adoption.missing(${[table, key, target].map(pg.escapeLiteral).join(', ')})`;

const forRequests = (condition: string): string =>
  `not leasehold_adoption.is_request() or ${condition}`;

/** The statements that create a table's restrictive policies. `tenants` is the tenants table. */
export function policiesOf(table: MappedTable, tenants: Relation): string[] {
  const { relation, rule } = table;
  if (!isPerTenant(rule)) return [];
  const row = pg.escapeIdentifier(relation.name);
  const policy = (name: string, command: string, condition: string): string =>
    `create policy ${name} on ${relation.sql} as restrictive for ${command}\n  using (${forRequests(condition)})`;
  const onlyOwn = readsMoreThanItOwns(rule) ? ['update', 'delete'] : [];
  return [
    `${policy('leasehold_adopted', 'all', allows(rule, row, 'read'))}\n  with check (${forRequests(writeCheck(table, row, tenants))})`,
    ...onlyOwn.map((command) =>
      policy(`leasehold_adopted_${command}`, command, allows(rule, row, 'change')),
    ),
  ];
}

export const closedPolicy = ({ sql }: Pick<Relation, 'sql'>): string =>
  `create policy leasehold_adopted on ${sql} as restrictive using (leasehold_adoption.refuse_requests())`;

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
