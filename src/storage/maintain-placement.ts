import pg from 'pg';
import { inTransaction } from '../postgres/in-transaction.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { lockCatalog } from './catalog/upgrade-catalog.ts';
import { closedExtensionSchemas } from './catalog/extension-schemas.ts';
import { closedCatalogFunctions } from './catalog/request-functions.ts';
import { recordExtensions } from './migrate/install-extensions.ts';
import { updateShadows } from './update-shadows.ts';

const LOCK_TIMEOUT_MS = 5000;

/** What requests read of the catalog. */
const PUBLIC_CATALOG = ['revived_ids', 'extensions', 'extension_schemas', 'light_binding']
  .map((name) => `leasehold_catalog.${name}`)
  .join(', ');

/**
 * Grants the role of requests the use of the database, the schema, the extensions and the catalog's
 * functions. The caller holds the catalog's lock.
 */
export async function grantAccess(
  client: OwnerSession,
  schema: string,
  login: string,
  extensions: string[],
): Promise<void> {
  await recordExtensions(client, extensions, login);
  const { rows } = await client.query<{ grant: string }>(
    `select format('grant usage on schema %I to %I', $1::text, $2::name) as grant
     where not has_schema_privilege($2, $1::text, 'usage')
     union select format('grant usage on schema %I to %I', name, $2) from (${closedExtensionSchemas('$2')}) closed
     where has_schema_privilege(name::text, 'usage with grant option')
     -- A restore without privileges loses these.
     union select 'grant usage on schema leasehold_catalog to public; grant select on ${PUBLIC_CATALOG} to public'
     where not has_schema_privilege($2, 'leasehold_catalog', 'usage')
     union select format('grant execute on function %s to %I', name, $2) from (${closedCatalogFunctions('$2')}) closed
     union select format('grant connect on database %I to %I', current_database(), $2)
     where not has_database_privilege($2, current_database(), 'connect')`,
    [schema, login],
  );
  for (const { grant } of rows) await client.query(grant);
}

/**
 * Updates the catalog, grants and shadows, which a new release or a change by hand can leave stale.
 */
export async function maintainPlacement(
  client: OwnerSession,
  schema: string,
  login: string,
  extensions: string[],
): Promise<void> {
  await client.query(
    `set lock_timeout = ${LOCK_TIMEOUT_MS}; set search_path = ${pg.escapeIdentifier(schema)}`,
  );
  await inTransaction(client, async () => {
    await lockCatalog(client);
    await grantAccess(client, schema, login, extensions);
  });
  await updateShadows(client, schema);
}
