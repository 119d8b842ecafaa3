import pg from 'pg';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { MAIN_STORE } from '../contexts/model.ts';
import { LeaseholdError } from '../errors.ts';
import { CATALOG_FORMATS } from '../postgres/catalog.ts';
import { sqlStateOf } from '../postgres/database-errors.ts';
import { upgradeFormat } from '../postgres/formats.ts';
import type { Placement } from '../tenants/records.ts';
import { ensureLogin } from './ensure-login.ts';
import { holdShared } from './exclusion.ts';
import { isOutdated, migratePlacement } from './migrate-placement.ts';
import { inTransaction, withOwner, withServer } from './owner-client.ts';
import type { Runtime } from './runtime.ts';

export interface Resident {
  key: string;
  state: 'active' | 'fenced';
}

/**
 * Creates what a stored, managed placement lacks, moves the resident in and runs the migrations.
 * Every step can be repeated, so an attempt that was killed is finished by the next.
 */
export async function preparePlacement(
  runtime: Runtime,
  placement: Placement,
  resident: Resident,
): Promise<void> {
  if (!isOutdated(runtime, placement)) {
    return withOwner(runtime, placement, (client) => moveIn(client, placement, resident));
  }
  const ownDatabase = placement.created && placement.mode === 'database';
  if (ownDatabase || placement.store !== MAIN_STORE) await createDatabase(runtime, placement);
  await withOwner(runtime, placement, (client) =>
    inTransaction(client, async () => {
      await upgradeFormat(client, 'leasehold_catalog', CATALOG_FORMATS);
      await claim(client, placement, runtime.registry.deployment.id, resident);
      await moveIn(client, placement, resident);
    }),
  );
  const migrate = (): Promise<unknown> => migratePlacement(runtime, placement);
  const inUse = placement.mode === 'shared' && placement.login !== null;
  await (inUse ? holdShared(runtime, placement, migrate, resident.key) : migrate());
}

async function moveIn(
  client: OwnerSession,
  { schema }: Placement,
  resident: Resident,
): Promise<void> {
  await client.query(
    'insert into leasehold_catalog.residents (tenant, schema, state) values ($1, $2, $3) on conflict do nothing',
    [resident.key, schema, resident.state],
  );
}

function createDatabase(runtime: Runtime, placement: Placement): Promise<void> {
  return withServer(runtime, placement, async (client) => {
    const { database } = placement;
    const { rowCount } = await client.query('select from pg_database where datname = $1', [
      database,
    ]);
    if (rowCount) return;
    const name = pg.escapeIdentifier(database ?? '');
    await ensureLogin(client, runtime.addresses.login(placement));
    try {
      // template1 cannot be copied while anyone is connected to it.
      await client.query(`create database ${name} template template0`);
      await client.query(`revoke connect on database ${name} from public`);
    } catch (error) {
      if (!['42P04', '23505'].includes(sqlStateOf(error) ?? '')) throw error;
    }
  });
}

/** Takes the schema for this deployment, if nobody else's data is there. */
async function claim(
  client: OwnerSession,
  { schema, mode, created }: Placement,
  deployment: string,
  { key }: Resident,
): Promise<void> {
  const { rows } = await client.query<{
    owner: string | null;
    present: boolean;
    inhabited: boolean;
    filled: boolean;
  }>(
    `select (select deployment from leasehold_catalog.placements where schema = $1) as owner,
       exists (select from pg_namespace where nspname = $1) as present,
       exists (select from leasehold_catalog.residents where schema = $1 and tenant <> $2) as inhabited,
       exists (
         select from pg_class c join pg_namespace n on n.oid = relnamespace
         where relkind in ('r', 'p', 'm', 'f', 'v') and (nspname = $1 or
             $3 and nspname !~ '^(pg_|information_schema$|leasehold_catalog$)')
           and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
       ) as filled`,
    [schema, key, mode === 'database'],
  );
  const { owner, present, inhabited, filled } = rows[0] ?? {};
  if (owner ? owner !== deployment || (inhabited && mode !== 'shared') : filled) {
    const whose =
      owner === deployment ? 'another tenant' : owner ? 'another deployment' : 'someone else';
    const what = mode === 'database' ? 'The database' : `The schema ${schema}`;
    throw new LeaseholdError(
      'CONFLICT',
      `${what} holds the data of ${whose}, and is left as it is. Name empty storage, or map existing tables with a module that has managed: false.`,
    );
  }
  if (!present && !created && mode === 'schema') {
    throw new LeaseholdError('VALIDATION_FAILED', 'schema names a schema that does not exist.');
  }
  if (!present) await client.query(`create schema ${pg.escapeIdentifier(schema ?? '')}`);
  if (owner) return;
  await client.query('insert into leasehold_catalog.placements values ($1, $2)', [
    schema,
    deployment,
  ]);
}
