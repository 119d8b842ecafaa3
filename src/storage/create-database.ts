import pg from 'pg';
import { messageOf } from '../errors.ts';
import { sqlStateOf } from '../postgres/database-errors.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import type { Placement } from '../registry/records.ts';
import { ensureLogin } from './ensure-login.ts';
import type { StorageServices } from './services.ts';

const DUPLICATE = ['42P04', '23505'];
const CREATION_WAIT_MS = 60_000;

/** What makes one database sort, encode and tell the time otherwise than another. */
export interface DatabaseProperties {
  /** The options of CREATE DATABASE, as SQL. */
  locale: string;
  /** Those of ALTER DATABASE … SET. */
  settings: Record<string, string>;
  /** Whether it is the database's own or the server's. */
  timeZone: string;
}

// The locale's columns differ between versions, so they are read from JSON.
const TRAITS = `
  select concat_ws(' ', format('encoding %L lc_collate %L lc_ctype %L', pg_encoding_to_char(encoding), datcollate, datctype),
      case datlocprovider when 'c' then 'locale_provider libc'
        when 'i' then format('locale_provider icu icu_locale %L', coalesce(fields ->> 'datlocale', fields ->> 'daticulocale'))
        else format('locale_provider builtin builtin_locale %L', fields ->> 'datlocale') end,
      'icu_rules ' || quote_literal(fields ->> 'daticurules')) as locale,
    (select coalesce(json_object_agg(lower(split_part(setting, '=', 1)), substr(setting, strpos(setting, '=') + 1)), '{}')
      from pg_db_role_setting, unnest(setconfig) setting where setdatabase = d.oid and setrole = 0) as settings,
    (select reset_val from pg_settings where name = 'TimeZone') as "timeZone"
  from pg_database d, to_jsonb(d) fields where datname = current_database()`;

export async function readDatabaseProperties(client: OwnerSession): Promise<DatabaseProperties> {
  return (await client.query<DatabaseProperties>(TRAITS)).rows[0] as DatabaseProperties;
}

/**
 * Creates the placement's database with the traits of `like`, or else of the database in the
 * server's URL. It can be repeated, and leaves a database that is complete as it is.
 */
export function createDatabase(
  services: Pick<StorageServices, 'owner' | 'log'>,
  placement: Placement,
  like?: DatabaseProperties,
): Promise<void> {
  const { database } = placement;
  return services.owner.withServer(placement, async (client) => {
    // Tenants that register at the same time may both need a module's private database.
    await client.query(`set lock_timeout = ${CREATION_WAIT_MS}`);
    await client.query(`select pg_advisory_lock(hashtextextended('leasehold create ' || $1, 0))`, [
      database,
    ]);
    const { rows } = await client.query<{ complete: boolean }>(
      'select datacl is not null as complete from pg_database where datname = $1',
      [database],
    );
    if (rows[0]?.complete) return;
    const name = pg.escapeIdentifier(database ?? '');
    const server = await readDatabaseProperties(client);
    const { locale, settings, timeZone } = like ?? server;
    await ensureLogin(client, services.owner.addresses.login(placement));
    if (rows.length === 0) {
      // template1 cannot be copied while anyone is connected to it.
      await client
        .query(`create database ${name} template template0 ${locale}`)
        .catch((error: unknown) => {
          // An instance of an earlier release takes no lock.
          if (!DUPLICATE.includes(sqlStateOf(error) ?? '')) throw error;
        });
    }
    const zoneMayDiffer = timeZone !== server.timeZone || 'timezone' in server.settings;
    const wanted = zoneMayDiffer ? { timezone: timeZone, ...settings } : settings;
    for (const [setting, value] of Object.entries(wanted)) {
      await copySetting(client, name, setting, value).catch((error: unknown) => {
        if (!(error instanceof pg.DatabaseError)) throw error;
        services.log.warn(
          { database, setting, cause: messageOf(error) },
          'a new database did not get a setting',
        );
      });
    }
    await client.query(`revoke connect on database ${name} from public`);
  });
}

/** `from current` spares quoting, which differs for settings that are lists. */
async function copySetting(
  client: OwnerSession,
  database: string,
  name: string,
  value: string,
): Promise<void> {
  // It is set in the same message, so that one such as `client_encoding` is never felt here.
  const set = `select set_config(${pg.escapeLiteral(name)}, ${pg.escapeLiteral(value)}, true)`;
  await client.query(
    `${set}; alter database ${database} set ${pg.escapeIdentifier(name)} from current; reset ${pg.escapeIdentifier(name)}`,
  );
}
