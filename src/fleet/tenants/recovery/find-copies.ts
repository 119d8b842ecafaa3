import { randomUUID } from 'node:crypto';
import { MAIN_STORE } from '../../../contexts/model.ts';
import { LeaseholdError, messageOf } from '../../../errors.ts';
import type { History } from '../../../modules/module-set.ts';
import { isMissingDatabase } from '../../../postgres/database-errors.ts';
import type { OwnerSession } from '../../../postgres/owner-session.ts';
import type { Placement } from '../../../registry/records.ts';
import { SERVER_IDENTITY } from '../../../doctor/look-at.ts';
import { listed } from '../../../listed.ts';
import { upgradeCatalog } from '../../../storage/maintain-placement.ts';
import { withOwner } from '../../../storage/owner-connections.ts';
import { readHistory } from '../../../storage/catalog/placement-history.ts';
import {
  commonDatabasePrefix,
  GENERATED_NAME,
  generatedPrefix,
  planPlacement,
  SHARED_SCHEMA,
} from '../../../storage/plan-placement.ts';
import { isLive, RESIDENCIES, type Residency } from '../../../storage/catalog/residents.ts';
import type { Runtime } from '../../../runtime.ts';

/** A copy of one store of a tenant, as found in the storage itself. */
export interface Copy extends Residency {
  /** Made up from what was found, and not stored in the registry. */
  placement: Placement;
  /** The same for one schema, by whichever name its server is reached. */
  identity: string;
}

type Row = Omit<Copy, 'placement'>;

/** A copy has to match all that is given. */
export interface Wanted {
  key?: string | undefined;
  id?: string | undefined;
  /** Storage that does not say its tenant's id also counts, if its name was generated from `id`. */
  orNamedAfterId?: boolean | undefined;
  schema?: string | undefined;
  /** The import that made it. */
  operation?: string | undefined;
  /** By default, only live copies are. */
  accepts?: ((residency: Residency) => boolean) | undefined;
}

export interface Search {
  /** By default, all that are configured. */
  servers?: readonly string[] | undefined;
  /** Looks only in the databases that Leasehold would have named for that id, and in the common ones. */
  namedFor?: string | undefined;
  /**
   * For the main store of a tenant that the registry lacks. It skips the common databases and those of
   * known tenants, and adds the databases that were given to a tenant by name.
   */
  lost?: boolean | undefined;
}

/** A database that could not be read. Null stands for the one in the server's URL, and all the rest. */
export interface Gap {
  server: string;
  database: string | null;
  cause: unknown;
}

export interface Found {
  copies: Copy[];
  unsearched: Gap[];
}

const OWN_PREFIX = 'leasehold_';

/** Each costs a connection in every registration, so beyond this many none is searched. */
const MAX_NAMED_DATABASES = 20;

/** With the login `$3`, also those where it was granted something. `pg_shdepend` shows that from outside. */
const DATABASES = `
  select datname from pg_database d
  where datname <> current_database() and datallowconn and not datistemplate and pg_has_role(datdba, 'usage')
    and case when starts_with(datname, $1) or starts_with(datname, $2) then true
      when $3::name is null or starts_with(datname, '${OWN_PREFIX}') then false
      else exists (
        select from (select refobjid from pg_shdepend where dbid = d.oid offset 0) s
        where refobjid = (select oid from pg_roles where rolname = $3) offset 0) end`;

export const describeGaps = (gaps: readonly Gap[]): string =>
  listed(
    gaps.map(
      ({ server, database, cause }) => `${database ?? `server ${server}`} (${messageOf(cause)})`,
    ),
  );

/** Moves and private databases use only the database in a server's URL, and those that Leasehold names. */
export const mayHideMovedCopy = ({ database }: Gap): boolean =>
  database?.startsWith(OWN_PREFIX) ?? true;

/** Throws if there are any, so that data which is out of reach is not taken to be absent. */
export function refuseGaps(id: string, gaps: readonly Gap[]): void {
  if (gaps.length === 0) return;
  throw new LeaseholdError(
    'TENANT_UNAVAILABLE',
    `Data of tenant ${id} may be in what could not be searched: ${describeGaps(gaps)}. Try again once that can be reached.`,
  );
}

/** Searches servers for tenants' data, whatever the registry says about it. */
export async function findCopies(
  runtime: Runtime,
  wanted: Wanted,
  search: Search = {},
): Promise<Found> {
  const copies = new Map<string, Copy>();
  const unsearched: Gap[] = [];
  const visit = async (
    at: Placement,
    work: (client: OwnerSession) => Promise<void>,
  ): Promise<void> => {
    try {
      await withOwner(runtime, at, work);
    } catch (error) {
      runtime.signal?.throwIfAborted();
      const droppedMeanwhile = at.database !== null && isMissingDatabase(error);
      if (!droppedMeanwhile)
        unsearched.push({ server: at.server ?? '', database: at.database, cause: error });
    }
  };
  const collect = async (client: OwnerSession, at: Placement): Promise<void> => {
    for (const copy of await copiesIn(runtime, client, at, wanted))
      if (!copies.has(copy.identity + copy.key)) copies.set(copy.identity + copy.key, copy);
  };
  const { lost } = search;
  const common = lost ? null : commonDatabasePrefix(runtime.registry.deployment.id);
  const own = search.namedFor === undefined ? '' : generatedPrefix(search.namedFor);
  for (const server of search.servers ?? Object.keys(runtime.settings.servers)) {
    const home = planPlacement(runtime, '', MAIN_STORE, { server });
    let databases: string[] = [];
    await visit(home, async (client) => {
      const login = lost ? runtime.addresses.login(home).user : null;
      const { rows } = await client.query<{ datname: string }>(DATABASES, [common, own, login]);
      databases = rows.map(({ datname }) => datname);
      await collect(client, home);
    });
    const others = await runtime.registry.databasesOfOthers(server, databases, lost ? {} : wanted);
    databases = databases.filter((name) => !others.has(name));
    const generated = databases.filter((name) => name.startsWith(OWN_PREFIX));
    if (lost && databases.length - generated.length > MAX_NAMED_DATABASES) databases = generated;
    for (const database of databases) {
      const at = { ...home, database };
      await visit(at, (client) => collect(client, at));
    }
  }
  return { copies: [...copies.values()], unsearched };
}

/** The copies of this deployment's tenants in one database. `at` says how that is reached. */
export async function copiesIn(
  runtime: Runtime,
  client: OwnerSession,
  at: Placement,
  { key, id, orNamedAfterId, schema, operation, accepts = isLive }: Wanted,
): Promise<Copy[]> {
  const deployment = runtime.registry.deployment.id;
  // Another deployment's catalog is not ours to upgrade.
  if (!(await isUsedBy(client, deployment))) return [];
  await upgradeCatalog(client);
  const select = async (condition: string, values: unknown[]): Promise<Row[]> => {
    const { rows } = await client.query<Row>(
      `select r.*, json_build_array(${SERVER_IDENTITY}, current_database(), schema)::text as identity
       from (${RESIDENCIES} join leasehold_catalog.placements using (schema)
         where deployment = $1 and ${condition}) r`,
      [deployment, ...values],
    );
    return rows;
  };
  const rows = await select(
    `($2::uuid is null or tenant = $2) and ($3::text is null or lower(id) = lower($3))
     and ($4::text is null or schema = $4) and ($5::text is null or operation = $5)`,
    [key, id, schema, operation],
  );
  if (id !== undefined && orNamedAfterId) {
    const pattern = `^${generatedPrefix(id)}[0-9a-f]{12}$`;
    const isNamed = `(schema ~ $2 or schema = 'public' and current_database() ~ $2)`;
    rows.push(...(await select(`id is null and ${isNamed}`, [pattern])));
  }
  const copies: Copy[] = [];
  for (const row of rows.filter(accepts)) {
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
