import type pg from 'pg';
import { queryOn } from '../postgres/query.ts';
import {
  allowSearchSql,
  describeUnusableIndexes,
} from '../storage/search/describe-unusable-indexes.ts';
import { readSearchedTables, type SearchedTable } from '../storage/search/searched-tables.ts';

const SEARCH_COMMENT = `-- Lets shared tenants search with the new index. The table's policy then no longer binds its owner:
-- see "What allow_search gives up" in Leasehold's docs/indexes.md.`;

const searchedTables = (client: pg.Client): Promise<SearchedTable[]> =>
  readSearchedTables(queryOn(client), 'public');

/** Describes each replayed table with indexes that requests cannot use. */
export async function findUnusableIndexes(client: pg.Client): Promise<string[]> {
  const found = (await searchedTables(client)).flatMap(
    (table) => describeUnusableIndexes(table, true) ?? [],
  );
  return found.map(({ problem, remedy }) => `${problem} ${remedy}`);
}

/**
 * Adds a call of `allow_search` to a draft, for each table whose new indexes need it. PostgreSQL is
 * asked which those are, by running the draft on the replayed tables and undoing it.
 */
export async function withSearchAllowed(client: pg.Client, draft: string): Promise<string> {
  const known = new Set((await searchedTables(client)).flatMap((table) => table.blockedIndexes));
  let tables: SearchedTable[] = [];
  await client.query('begin');
  try {
    await client.query(draft.replace(/\bindex\s+concurrently\b/gi, 'index'));
    tables = await searchedTables(client);
  } catch {
    // The draft needs its author's help, such as an extension. `migration check` then names the index.
  } finally {
    await client.query('rollback');
  }
  const calls = tables
    .filter(({ allowed, restricted }) => !allowed && !restricted)
    .filter(({ blockedIndexes }) => blockedIndexes.some((index) => !known.has(index)))
    .map((table) => `${allowSearchSql(table)};`);
  return calls.length > 0 ? [draft, '', SEARCH_COMMENT, ...calls].join('\n') : draft;
}
