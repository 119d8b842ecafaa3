import pg from 'pg';
import { formatList } from '../../format-list.ts';
import { quoteIfNeeded } from '../../postgres/quote-if-needed.ts';
import { vouchRemedy } from './cascade-triggers.ts';
import type { SearchedTable } from './searched-tables.ts';

/** The statement for a migration that gives a table its search view in every mode. */
export const allowSearchSql = ({ name }: Pick<SearchedTable, 'name'>): string =>
  `call leasehold_catalog.allow_search(${pg.escapeLiteral(quoteIfNeeded(name))})`;

export function nameIndexes({ name, blockedIndexes }: SearchedTable): string {
  if (blockedIndexes.length === 0) return `the indexes on ${name}`;
  return `the ${blockedIndexes.length === 1 ? 'index' : 'indexes'} ${formatList(blockedIndexes)} on ${name}`;
}

/** Says why the migrations leave a table's indexes unusable, if they do. */
export function describeUnusableIndexes(
  table: SearchedTable,
  isShared: boolean,
): { problem: string; remedy: string } | undefined {
  const hasBlockedIndex = table.blockedIndexes.length > 0;
  if (table.restricted && hasBlockedIndex) {
    return {
      problem: `Requests cannot search with ${nameIndexes(table)}, because the table has a policy of your own.`,
      remedy:
        'Under a policy PostgreSQL uses an index only for plain comparisons, so index a generated column and compare that. See docs/indexes.md.',
    };
  }
  if (!isShared || table.restricted || !(hasBlockedIndex || table.allowed)) return undefined;
  if (table.cascadeTriggers.length > 0) {
    return {
      problem: `Requests of shared tenants cannot search with ${nameIndexes(table)}. With a search view, a foreign key's cascade could show other tenants' rows to the trigger ${formatList(table.cascadeTriggers)}.`,
      remedy: vouchRemedy(table.cascadeTriggers),
    };
  }
  if (table.allowed) return undefined;
  return {
    problem: `Requests of shared tenants cannot search with ${nameIndexes(table)}, and read all of the tenant's rows.`,
    remedy: `Add a migration with: ${allowSearchSql(table)}; docs/indexes.md says what that gives up.`,
  };
}
