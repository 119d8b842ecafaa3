import pg from 'pg';
import { failIf } from '../../postgres/fail-if.ts';
import { digestOf } from './check-function.ts';
import { allows, IS_BOUND, keyFor } from './conditions.ts';
import type { MappedTable } from './rules.ts';

/*
 * The search view of an adopted table. `postgres/search-views.ts` says what one is for. It selects
 * whole rows, as the one column `stored`, so the team can add and drop columns without touching it.
 * That makes it good for reads only.
 */

export const searchViewName = ({ relation }: MappedTable): string =>
  `leasehold_adoption.search_${digestOf(relation.sql)}`;

/** What takes the table's place in a statement. */
export const rowsOfSearchView = (view: string): string => `(select (stored).* from ${view})`;

/**
 * Its conditions are those of `searchViewQuery`: the second is so cheap that it runs before any of
 * the statement's, unless operators cost nothing, and the third serves indexes and statistics.
 */
export function createSearchView(table: MappedTable): string[] {
  const { relation, rule } = table;
  if (rule.kind !== 'column') return [];
  const view = searchViewName(table);
  const column = `leasehold_row.${pg.escapeIdentifier(rule.column.name)}`;
  const key = `(select ${keyFor(rule.column)})`;
  const ifNull = rule.sharesNulls ? ` when ${column} is null then true` : '';
  // A key that looks different from the policy's keeps the planner from merging the two in a join.
  const indexed = allows(rule, 'leasehold_row', 'read').replace('nullif(', `nullif('' || `);
  const costless = failIf(
    `current_setting('cpu_operator_cost') = '0'`,
    'leasehold: a search view needs a cpu_operator_cost above 0',
  );
  return [
    `drop view if exists ${view}`,
    `create view ${view} as select (leasehold_row.*)::${relation.sql} as stored from ${relation.sql} leasehold_row
  where ${IS_BOUND} and ${costless} is null
    and case when ${column} = any (array[${key}]) then true${ifNull} end is not null
    and ${indexed}`,
    `revoke all on ${view} from public`,
  ];
}
