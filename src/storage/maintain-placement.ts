import pg from 'pg';
import { CATALOG_FORMATS } from './catalog/formats.ts';
import { upgradeFormat } from '../postgres/upgrade-format.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import {
  extensionsAreClosedTo,
  PUBLIC_SHADOWS,
  SHADOW_CHANGES,
  TABLE_SHADOWS,
} from './search-path.ts';
import { inTransaction } from './owner-connections.ts';

/** Each shadow takes locks until its transaction ends, and a server has room for a few thousand. */
const SHADOWS_PER_TRANSACTION = 200;

const CREATE_SHADOW_SCHEMAS = [PUBLIC_SHADOWS, TABLE_SHADOWS]
  .map((name) => `create schema if not exists ${name}; grant usage on schema ${name} to public`)
  .join(';');

/** Brings the database's catalog to this version's format. False if the database has none. */
export async function upgradeCatalog(client: OwnerSession): Promise<boolean> {
  const present = await client.query(
    `select where to_regclass('leasehold_catalog.formats') is not null`,
  );
  if (!present.rowCount) return false;
  const current = await client.query(
    'select from leasehold_catalog.formats having max(format) = $1',
    [CATALOG_FORMATS.length],
  );
  if (!current.rowCount) await inTransaction(client, () => lockCatalog(client));
  return true;
}

/** Creates or upgrades the catalog, and holds its lock until the caller's transaction ends. */
export const lockCatalog = (client: OwnerSession): Promise<void> =>
  upgradeFormat(client, 'leasehold_catalog', CATALOG_FORMATS);

/** Lets the login into the database, the placement and the extensions. The caller has the catalog's lock. */
export async function grantEntry(
  client: OwnerSession,
  schema: string,
  login: string,
): Promise<void> {
  const { rows } = await client.query<{ grant: string }>(
    `select format('grant usage on schema %I to %I', $1::text, $2::name) as grant
     where not has_schema_privilege($2, $1::text, 'usage')
     union select format('grant usage on schema public to %I', $2) where ${extensionsAreClosedTo('$2')}
       and has_schema_privilege(to_regnamespace('public'), 'usage with grant option')
     union select format('grant connect on database %I to %I', current_database(), $2)
     where not has_database_privilege($2, current_database(), 'connect')`,
    [schema, login],
  );
  for (const { grant } of rows) await client.query(grant);
}

/** Hides from the placement whatever in `public` belongs to no extension. See `search-path.ts`. */
export async function updateShadows(
  client: OwnerSession,
  schema: string,
  { expectsExtension = false } = {},
): Promise<void> {
  const due = async (): Promise<string[]> => {
    const { rows } = await client.query<{ sql: string }>(
      `${SHADOW_CHANGES} limit ${SHADOWS_PER_TRANSACTION}`,
      [schema, expectsExtension],
    );
    return rows.map(({ sql }) => sql);
  };
  const applySome = async (): Promise<void> => {
    await lockCatalog(client);
    await client.query([CREATE_SHADOW_SCHEMAS, ...(await due())].join(';'));
  };
  let changes = await due();
  while (changes.length > 0) {
    await (client.inTransaction ? applySome() : inTransaction(client, applySome));
    const left = await due();
    if (left.join() === changes.join()) throw new Error(`This has no effect: ${left[0]}`);
    changes = left;
  }
}

/** All that a placement can come to need without a migration: after an upgrade, or a change by hand. */
export async function maintainPlacement(
  client: OwnerSession,
  schema: string,
  login: string,
): Promise<void> {
  await client.query(`set lock_timeout = 5000; set search_path = ${pg.escapeIdentifier(schema)}`);
  await inTransaction(client, async () => {
    await lockCatalog(client);
    await grantEntry(client, schema, login);
  });
  await updateShadows(client, schema);
}
