import pg from 'pg';
import { inTransaction } from '../postgres/in-transaction.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { lockCatalog } from './catalog/upgrade-catalog.ts';
import { lacksExtensionAccess } from './search-path.ts';
import { updateShadows } from './update-shadows.ts';

/** Lets the login into the database, the placement and the extensions. The caller has the catalog's lock. */
export async function grantAccess(
  client: OwnerSession,
  schema: string,
  login: string,
): Promise<void> {
  const { rows } = await client.query<{ grant: string }>(
    `select format('grant usage on schema %I to %I', $1::text, $2::name) as grant
     where not has_schema_privilege($2, $1::text, 'usage')
     union select format('grant usage on schema public to %I', $2) where ${lacksExtensionAccess('$2')}
       and has_schema_privilege(to_regnamespace('public'), 'usage with grant option')
     union select format('grant connect on database %I to %I', current_database(), $2)
     where not has_database_privilege($2, current_database(), 'connect')`,
    [schema, login],
  );
  for (const { grant } of rows) await client.query(grant);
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
    await grantAccess(client, schema, login);
  });
  await updateShadows(client, schema);
}
