import { hash } from 'node:crypto';
import pg from 'pg';
import { messageOf } from '../../errors.ts';
import { formatList } from '../../format-list.ts';
import { inTransaction } from '../../postgres/in-transaction.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { queryOn, type Query } from '../../postgres/query.ts';
import { SEARCH_SCHEMA } from '../../postgres/search-views.ts';
import { isIntactSearchView, searchViewQuery } from '../../serving/isolation/search-view-sql.ts';
import { alterWithShortLock } from '../alter-with-short-lock.ts';
import { lockCatalog } from '../catalog/upgrade-catalog.ts';
import { isExposedToTriggers, readSearchedTables, type SearchedTable } from './searched-tables.ts';

/**
 * Which tables get a search view. `allowed` is for shared tables: those for which a migration has
 * called `allow_search`. `needed` is for one tenant's tables, and adds all others that need a view.
 */
export type SearchViewScope = 'allowed' | 'needed' | 'none';

export interface SearchViewTarget {
  schema: string;
  /** The role of requests. */
  login: string;
  scope: SearchViewScope;
  /** How long to go on trying for the locks of one table and its view. */
  lockTimeoutMs: number;
}

interface ViewState {
  signature: string;
  columns: string[];
  /** What the login may do to the table's rows, and so to the view's. */
  rights: string[];
  /** Whether the view exists, and needs no change. */
  current: boolean;
}

/** For the table `$1`, the login `$2` and the view `$3`. */
const VIEW_STATE = `
  select signature, rights, array(select attname::text from pg_attribute
    where attrelid = $1::oid and attnum > 0 and not attisdropped order by attnum) as columns, exists (
    select from pg_class v where oid = to_regclass($3) and ${isIntactSearchView('v')}
      and cardinality(reloptions) = 1 and strpos(pg_get_viewdef(oid), signature) > 0
      and has_table_privilege($2, oid, 'select')) as current
  from leasehold_catalog.signature($1::oid, $2) signature, lateral (select array(
    select kind from unnest('{select, update, delete}'::text[]) kind
    where has_table_privilege($2, $1::oid, kind)) as rights) r`;

const IS_SCHEMA_OPEN = `select where has_schema_privilege($1, to_regnamespace('${SEARCH_SCHEMA}'), 'usage')`;

/** All placements of a database keep their views in one schema, so each name ends in a digest. */
const viewNameFor = ({ name, sql }: SearchedTable): string =>
  `${SEARCH_SCHEMA}.t_${name.toLowerCase().replace(/\W/g, '').slice(0, 40)}_${hash('sha256', sql).slice(0, 16)}`;

const dropViews = ({ views }: SearchedTable): string[] =>
  views.map((view) => `drop view if exists ${view}`);

const forcePolicy = ({ sql }: SearchedTable): string =>
  `alter table ${sql} force row level security`;

function wantsSearchView(table: SearchedTable, scope: SearchViewScope): boolean {
  if (scope === 'none' || table.restricted) return false;
  if (scope === 'allowed') return table.allowed && table.cascadeTriggers.length === 0;
  return table.allowed || table.blockedIndexes.length > 0 || table.hasPartlyBlockedIndex;
}

/** Whether the table has its search view, as `updateSearchViews` would make it now. */
export async function hasCurrentSearchView(
  query: Query,
  table: SearchedTable,
  login: string,
): Promise<boolean> {
  if (table.forced || table.views.length !== 1) return false;
  const [state] = await query<ViewState>(VIEW_STATE, [table.oid, login, viewNameFor(table)]);
  return !!state?.current;
}

/**
 * Creates, replaces and drops a placement's search views, and returns whether it has any. Each
 * table is changed in a short transaction of its own, so the caller must be in none.
 */
export async function updateSearchViews(
  client: OwnerSession,
  { schema, login, scope, lockTimeoutMs }: SearchViewTarget,
): Promise<boolean> {
  const query = queryOn(client);
  let hasViews = false;
  for (const table of await readSearchedTables(query, schema)) {
    // A request locks the view and then the table. The same order here avoids a deadlock.
    const steps = dropViews(table);
    if (wantsSearchView(table, scope)) {
      hasViews = true;
      await openSchema(client, login);
      if (await hasCurrentSearchView(query, table, login)) continue;
      steps.push(...(await createView(query, table, login)));
    } else if (table.allowed && !table.forced) {
      steps.push(forcePolicy(table));
    }
    if (steps.length > 0) await alter(client, table, steps, lockTimeoutMs);
  }
  return hasViews;
}

/**
 * Forces the policy of each shared table that a cascade's trigger may use. It runs just before a
 * migration commits, so that a new trigger never fires while the owner sees all of the table's rows.
 */
export async function forcePoliciesForTriggers(
  client: OwnerSession,
  { schema, scope }: SearchViewTarget,
): Promise<void> {
  if (scope === 'needed') return;
  for (const table of await readSearchedTables(queryOn(client), schema)) {
    if (!isExposedToTriggers(table)) continue;
    // A table cannot be altered while checks of its rows are deferred.
    await client
      .query(`set constraints all immediate; ${forcePolicy(table)}`)
      .catch((cause: unknown) => {
        const message = `Could not force the policy of ${table.sql} for the trigger ${formatList(table.cascadeTriggers)}: ${messageOf(cause)}`;
        throw new Error(message, { cause });
      });
  }
}

/** Drops the views of the tables that are `chosen`. Their searches are slow until the next update. */
export async function dropSearchViews(
  client: OwnerSession,
  { schema, lockTimeoutMs }: SearchViewTarget,
  chosen: (table: string) => boolean,
): Promise<void> {
  for (const table of await readSearchedTables(queryOn(client), schema)) {
    if (table.views.length > 0 && chosen(table.name))
      await alter(client, table, dropViews(table), lockTimeoutMs);
  }
}

async function alter(
  client: OwnerSession,
  { sql }: SearchedTable,
  steps: string[],
  lockTimeoutMs: number,
): Promise<void> {
  await alterWithShortLock(client, [sql], steps.join(';'), lockTimeoutMs).catch(
    (cause: unknown) => {
      throw new Error(`Could not change the search view of ${sql}: ${messageOf(cause)}`, { cause });
    },
  );
}

async function openSchema(client: OwnerSession, login: string): Promise<void> {
  if ((await client.query(IS_SCHEMA_OPEN, [login])).rowCount) return;
  await inTransaction(client, async () => {
    await lockCatalog(client);
    await client.query(
      `create schema if not exists ${SEARCH_SCHEMA}; grant usage on schema ${SEARCH_SCHEMA} to public`,
    );
  });
}

/** The view has the owner's rights, and escapes the policy only if that is not forced on the owner. */
async function createView(query: Query, table: SearchedTable, login: string): Promise<string[]> {
  const view = viewNameFor(table);
  const [state] = await query<ViewState>(VIEW_STATE, [table.oid, login, view]);
  const { signature, columns, rights } = state as ViewState;
  return [
    // A table that had this name before may have kept the view.
    `drop view if exists ${view}`,
    `call leasehold_catalog.allow_search(${pg.escapeLiteral(table.sql)})`,
    ...(table.forced ? [`alter table ${table.sql} no force row level security`] : []),
    `create view ${view} as ${searchViewQuery(table.sql, columns, signature)} with check option`,
    ...rights.map((right) => `grant ${right} on ${view} to ${pg.escapeIdentifier(login)}`),
  ];
}
