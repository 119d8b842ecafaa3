import { randomUUID } from 'node:crypto';
import { MAIN_STORE } from '../../contexts/model.ts';
import { messageOf } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement } from '../../tenants/records.ts';
import { SERVER_IDENTITY } from '../doctor/look-at.ts';
import { upgradeCatalog } from '../maintain-placement.ts';
import { withOwner } from '../owner-client.ts';
import { readHistory } from '../placement-history.ts';
import {
  commonDatabasePrefix,
  GENERATED_NAME,
  generatedPrefix,
  planPlacement,
  SHARED_SCHEMA,
} from '../plan-placement.ts';
import { isLive, RESIDENCIES, type Residency } from '../residents.ts';
import type { Runtime } from '../runtime.ts';

/** A live copy of one store of a tenant, as found in the storage itself. */
export interface Copy extends Residency {
  /** Made up from what was found, and not stored in the registry. */
  placement: Placement;
  /** The same for one schema, by whichever name its server is reached. */
  identity: string;
}

/** A copy has to match all that is given. */
export interface Wanted {
  key?: string | undefined;
  id?: string | undefined;
  schema?: string | undefined;
  /** The import that made it. */
  operation?: string | undefined;
}

export interface Search {
  /** By default, all that are configured. */
  servers?: readonly string[] | undefined;
  /** Looks only in the databases that Leasehold would have named for that id, and in the common ones. */
  namedFor?: string | undefined;
}

export interface Found {
  copies: Copy[];
  /** The servers and databases that could not be read, each with the cause. */
  unsearched: string[];
}

const DATABASES = `
  select datname from pg_database
  where datname <> current_database() and datallowconn and not datistemplate and pg_has_role(datdba, 'usage')
    and (starts_with(datname, $1) or starts_with(datname, $2))`;

/** Searches servers for tenants' data, whatever the registry says about it. */
export async function findCopies(
  runtime: Runtime,
  wanted: Wanted,
  search: Search = {},
): Promise<Found> {
  const copies = new Map<string, Copy>();
  const unsearched: string[] = [];
  const visit = async (
    at: Placement,
    work: (client: OwnerSession) => Promise<void>,
  ): Promise<void> => {
    try {
      await withOwner(runtime, at, work);
    } catch (error) {
      runtime.signal?.throwIfAborted();
      unsearched.push(`${at.database ?? `server ${at.server}`} (${messageOf(error)})`);
    }
  };
  const collect = async (client: OwnerSession, at: Placement): Promise<void> => {
    for (const copy of await copiesIn(runtime, client, at, wanted))
      if (!copies.has(copy.identity + copy.key)) copies.set(copy.identity + copy.key, copy);
  };
  const common = commonDatabasePrefix(runtime.registry.deployment.id);
  const own = search.namedFor === undefined ? '' : generatedPrefix(search.namedFor);
  for (const server of search.servers ?? Object.keys(runtime.settings.servers)) {
    const home = planPlacement(runtime, '', MAIN_STORE, { server });
    let databases: string[] = [];
    await visit(home, async (client) => {
      const { rows } = await client.query<{ datname: string }>(DATABASES, [common, own]);
      databases = rows.map(({ datname }) => datname);
      await collect(client, home);
    });
    const others = await runtime.registry.databasesOfOthers(server, databases, wanted);
    for (const database of databases.filter((name) => !others.has(name))) {
      const at = { ...home, database };
      await visit(at, (client) => collect(client, at));
    }
  }
  return { copies: [...copies.values()], unsearched };
}

/** The live copies of this deployment's tenants in one database. `at` says how that is reached. */
export async function copiesIn(
  runtime: Runtime,
  client: OwnerSession,
  at: Placement,
  { key, id, schema, operation }: Wanted,
): Promise<Copy[]> {
  const deployment = runtime.registry.deployment.id;
  // Another deployment's catalog is not ours to upgrade.
  if (!(await isUsedBy(client, deployment))) return [];
  await upgradeCatalog(client);
  const { rows } = await client.query<Residency & { identity: string }>(
    `select r.*, json_build_array(${SERVER_IDENTITY}, current_database(), schema)::text as identity
     from (${RESIDENCIES} join leasehold_catalog.placements using (schema)
       where deployment = $1 and ($2::uuid is null or tenant = $2) and ($3::text is null or lower(id) = lower($3))
         and ($4::text is null or schema = $4) and ($5::text is null or operation = $5)) r`,
    [deployment, key, id, schema, operation],
  );
  const copies: Copy[] = [];
  for (const row of rows.filter(isLive)) {
    const history = await readHistory(client, row.schema);
    copies.push({ ...row, placement: placementOf(runtime, at, row, history) });
  }
  return copies;
}

async function isUsedBy(client: OwnerSession, deployment: string): Promise<boolean> {
  const readable = await client.query(
    `select from pg_class c join pg_namespace n on n.oid = relnamespace
     where nspname = 'leasehold_catalog' and relname = 'placements' and has_table_privilege(c.oid, 'select')`,
  );
  if (!readable.rowCount) return false;
  const text = 'select from leasehold_catalog.placements where deployment = $1 limit 1';
  return !!(await client.query(text, [deployment])).rowCount;
}

function placementOf(
  runtime: Runtime,
  at: Placement,
  { schema, details }: Residency,
  migrations: History,
): Placement {
  const { store, mode, created } = details ?? guessFromNames(runtime, at, schema, migrations);
  // A connection string is sealed for the id of `at`.
  const id = at.connection ? at.id : randomUUID();
  return { ...at, id, store, mode, schema, created: created && !at.connection, migrations };
}

/** For storage that says nothing of itself. */
function guessFromNames(
  { modules, registry }: Runtime,
  { database, connection }: Placement,
  schema: string,
  migrations: History,
): Pick<Placement, 'store' | 'mode' | 'created'> {
  const prefix = commonDatabasePrefix(registry.deployment.id);
  const common = database?.startsWith(prefix) ? database.slice(prefix.length) : undefined;
  const byHistory = modules.stores.find(
    (store) => store !== MAIN_STORE && Object.hasOwn(migrations, store),
  );
  const store = common ?? byHistory ?? MAIN_STORE;
  if (schema === SHARED_SCHEMA) return { store, mode: 'shared', created: false };
  if (schema === 'public' && (database ?? connection))
    return { store, mode: 'database', created: GENERATED_NAME.test(database ?? '') };
  return { store, mode: 'schema', created: GENERATED_NAME.test(schema) };
}
