import { hash } from 'node:crypto';
import { INSUFFICIENT_PRIVILEGE, sqlStateOf } from '../../postgres/database-errors.ts';
import { IS_BEING_MIGRATED } from '../../postgres/migration-lock-key.ts';
import type { Query } from '../../postgres/query.ts';

/** PostgreSQL's own objects have lower OIDs. */
const FIRST_USER_OID = '16384::oid';

/**
 * The system catalogs that an isolation check reads, with the rows of each that can bear on it. Any
 * change to a row gives it a new `xmin`.
 */
const CATALOG_ROWS = {
  pg_attribute: `attrelid >= ${FIRST_USER_OID}`,
  pg_auth_members: 'true',
  pg_class: `oid >= ${FIRST_USER_OID}`,
  pg_constraint: `oid >= ${FIRST_USER_OID}`,
  pg_database: 'datname = current_database()',
  pg_depend: `objid >= ${FIRST_USER_OID} or refobjid >= ${FIRST_USER_OID}`,
  pg_extension: 'true',
  pg_index: `indexrelid >= ${FIRST_USER_OID}`,
  pg_inherits: 'true',
  pg_namespace: 'true',
  pg_policy: 'true',
  pg_proc: `oid >= ${FIRST_USER_OID} or prosecdef`,
  pg_rewrite: `oid >= ${FIRST_USER_OID}`,
  pg_trigger: 'true',
  pg_type: `oid >= ${FIRST_USER_OID}`,
};

/** `pg_roles` is a view, and has no `xmin`. An ordinary role matters only through a membership. */
const ROLES = `select oid, rolsuper, rolbypassrls, rolcreaterole, rolreplication, rolinherit from pg_roles
  where rolsuper or rolbypassrls or rolcreaterole or rolreplication or not rolinherit order by oid`;

const versions = Object.entries(CATALOG_ROWS).map(
  ([catalog, condition]) => `array(select xmin from ${catalog} where ${condition} order by ctid)`,
);

/** While a migration runs, the check excuses its unfinished tables. */
const DIGEST = `select encode(sha256(textsend(
  row(session_user, ${IS_BEING_MIGRATED}, array(select r from (${ROLES}) r), ${versions.join(', ')})::text)), 'base64') as digest`;

/**
 * A value that stays the same for as long as nothing changes in the database that an isolation check
 * looks at, and `expectations` stays the same. Undefined if the login may not read all of that.
 */
export async function readCatalogDigest(
  query: Query,
  schema: string,
  expectations: string,
): Promise<string | undefined> {
  try {
    const [row] = await query<{ digest: string }>(DIGEST, [schema]);
    return row && hash('sha256', row.digest + expectations, 'base64url');
  } catch (error) {
    if (sqlStateOf(error) !== INSUFFICIENT_PRIVILEGE) throw error;
    return undefined;
  }
}
