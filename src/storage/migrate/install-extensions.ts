import pg from 'pg';
import type { ModuleSet } from '../../modules/module-set.ts';
import { unusableExtensions, type UnusableExtension } from '../catalog/extension-schemas.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';

/**
 * Records the extensions whose schemas go on the search path. Those are the extensions `$1`, with
 * the ones that they require. An extension that no module lists is recorded only if its schema is
 * plainly meant for everybody: it is named `extensions`, or is on the owner's default search path.
 * Any other schema may be closed on purpose, and the login of requests is not let into it.
 */
const RECORD = `
  with recursive listed (oid) as (
    select oid from pg_extension where extname = any ($1::name[])
    union select refobjid from listed join pg_depend on objid = listed.oid
    where classid = 'pg_extension'::regclass and refclassid = 'pg_extension'::regclass
  )
  insert into leasehold_catalog.extensions
  select extname from pg_extension e join pg_namespace n on n.oid = extnamespace
  where has_schema_privilege(n.oid, 'usage') and (e.oid in (table listed)
    or nspname <> 'public' and (has_schema_privilege(n.oid, 'usage with grant option') or has_schema_privilege($2, n.oid, 'usage'))
      and (nspname = 'extensions' or nspname in (
        select btrim(entry, ' "') from pg_settings, string_to_table(reset_val, ',') entry where name = 'search_path')))
  on conflict do nothing`;

/** What a draft starts with if it puts the tenant column into a GIN index. */
export const CREATE_BTREE_GIN = 'create extension if not exists btree_gin;';
/** Matches that statement in any case and spacing, unless `--` comes before it on its line. */
const CREATES_BTREE_GIN =
  /\bcreate(?<!--.*)\s+extension\s+if\s+not\s+exists\s+(?:btree_gin|"btree_gin")\s*(?:[;'"`]|$)/i;

/**
 * The extensions that the modules of a store list, and the one that their drafts create. That one
 * is installed ahead too, so that it goes into `public` and the statement of the draft does nothing.
 */
export const extensionsOf = (modules: ModuleSet, store: string): string[] =>
  modules.managedIn(store).flatMap(({ extensions = [], migrations = [] }) => {
    const drafted = migrations.some(({ up }) => CREATES_BTREE_GIN.test(String(up)));
    return drafted ? [...extensions, 'btree_gin'] : extensions;
  });

/** Installs those of the extensions that the database lacks, in `public`. */
export async function installExtensions(client: OwnerSession, names: string[]): Promise<void> {
  for (const name of names) {
    await client.query(
      `create extension if not exists ${pg.escapeIdentifier(name)} schema public cascade`,
    );
  }
}

/**
 * Puts installed extensions on the placements' search path, whichever schema they are in. `login`
 * is the role of requests. The caller holds the catalog's lock.
 */
export async function recordExtensions(
  client: OwnerSession,
  names: string[],
  login: string,
): Promise<void> {
  await client.query(RECORD, [names, login]);
}

/** Sentences on those of the extensions that a migration cannot find, with the SQL to run. */
export async function describeUnusable(client: OwnerSession, names: string[]): Promise<string[]> {
  if (names.length === 0) return [];
  const { rows } = await client.query<UnusableExtension>(unusableExtensions('$1'), [names]);
  return rows.map(({ problem, sql }) => `${problem} An administrator can run: ${sql};`);
}
