import { randomUUID } from 'node:crypto';
import { MAIN_STORE } from '../../contexts/model.ts';
import type { History } from '../../modules/module-set.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { SERVER_IDENTITY } from '../../postgres/server-identity.ts';
import type { Placement } from '../../registry/records.ts';
import {
  commonDatabasePrefix,
  GENERATED_NAME,
  generatedPrefix,
  SHARED_SCHEMA,
} from '../generated-names.ts';
import type { StorageServices } from '../services.ts';
import { readHistory } from './placement-history.ts';
import { isServingCopy, type ResidentRecord } from './resident-record.ts';
import { SELECT_RESIDENTS } from './residents.ts';
import { upgradeCatalog } from './upgrade-catalog.ts';

/** A copy of one store of a tenant, as found in the storage itself. */
export interface TenantCopy extends ResidentRecord {
  /** Reconstructed from the storage. The registry does not have this record. */
  placement: Placement;
  /** Identifies the schema, whichever host name or address its server was reached by. */
  identity: string;
}

type CopyRow = Omit<TenantCopy, 'placement'>;

/** A copy must match every field that is given. */
export interface CopyFilter {
  key?: string | undefined;
  id?: string | undefined;
  /** Also matches storage that records no tenant id, if its name was generated from `id`. */
  orNamedAfterId?: boolean | undefined;
  schema?: string | undefined;
  /** The id of the import that created the copy. */
  operation?: string | undefined;
  /** Defaults to `isServingCopy`. */
  accepts?: ((resident: ResidentRecord) => boolean) | undefined;
}

/**
 * Finds copies of this deployment's tenants in one database. `at` is a placement in that database.
 */
export async function copiesIn(
  services: Pick<StorageServices, 'registry' | 'modules'>,
  client: OwnerSession,
  at: Placement,
  { key, id, orNamedAfterId, schema, operation, accepts = isServingCopy }: CopyFilter,
): Promise<TenantCopy[]> {
  const deployment = services.registry.deployment.id;
  // Another deployment's catalog is not ours to upgrade.
  if (!(await isUsedBy(client, deployment))) return [];
  await upgradeCatalog(client);
  const select = async (condition: string, values: unknown[]): Promise<CopyRow[]> => {
    const { rows } = await client.query<CopyRow>(
      `select r.*, json_build_array(${SERVER_IDENTITY}, current_database(), schema)::text as identity
       from (${SELECT_RESIDENTS} join leasehold_catalog.placements using (schema)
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
  const copies: TenantCopy[] = [];
  for (const row of rows.filter(accepts)) {
    const history = await readHistory(client, row.schema);
    copies.push({ ...row, placement: placementOf(services, at, row, history) });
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
  services: Pick<StorageServices, 'registry' | 'modules'>,
  at: Placement,
  { schema, details }: ResidentRecord,
  migrations: History,
): Placement {
  const { store, mode, created } = details ?? guessFromNames(services, at, schema, migrations);
  // A connection string is encrypted for one placement id, so that id must be kept.
  const id = at.connection ? at.id : randomUUID();
  return { ...at, id, store, mode, schema, created: created && !at.connection, migrations };
}

/** For a resident without details, which release 0.1.0 did not record. */
function guessFromNames(
  { modules, registry }: Pick<StorageServices, 'registry' | 'modules'>,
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
