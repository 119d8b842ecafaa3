import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { messageOf } from '../errors.ts';
import type { Migration, Module } from '../modules/define-module.ts';
import { CATALOG_FORMATS } from '../postgres/catalog.ts';
import { upgradeFormat } from '../postgres/formats.ts';
import type { Placement } from '../tenants/records.ts';
import { ensureLogin, renewPassword } from './ensure-login.ts';
import { endWithClient, enterPlacement, inTransaction, withOwner } from './owner-client.ts';
import { beingMigrated, MIGRATION_LOCK, readHistory } from './placement-history.ts';
import { protectTables } from './protect-tables.ts';
import type { Runtime } from './runtime.ts';

const TURN_WAIT_MS = 60_000;

interface Step {
  module: Module;
  migration: Migration;
}

export interface PlacementOptions {
  lockTimeoutMs?: number;
  /** Sets the login's password again, which a restore may have lost. */
  repair?: boolean;
}

/** Whether the registry shows that a placement needs `migratePlacement`. It opens no connection. */
export function isOutdated({ modules, addresses }: Runtime, placement: Placement): boolean {
  const { managed, store, migrations, login } = placement;
  if (!managed) return false;
  return modules.pending(store, migrations).length > 0 || login !== addresses.login(placement).user;
}

/**
 * Runs what a prepared placement's own history lacks, mirrors that history in the registry, and
 * returns the names of what it ran. All of it is one transaction, unless a migration opts out.
 */
export async function migratePlacement(
  runtime: Runtime,
  placement: Placement,
  { lockTimeoutMs = 5000, repair = false }: PlacementOptions = {},
): Promise<string[]> {
  const { modules, addresses, registry } = runtime;
  const schema = placement.schema ?? '';
  const login = addresses.login(placement);
  const globalTables = modules.globalTables(placement.store);
  const applied = await withOwner(runtime, placement, async (client) => {
    await takeTurn(client, schema);
    await endWithClient(client);
    await ensureLogin(client, login);
    if (repair) await renewPassword(client, login);
    await enterPlacement(client, placement);
    // What the whole database shares is changed under the catalog's lock, and committed first.
    await inTransaction(client, async () => {
      await upgradeFormat(client, 'leasehold_catalog', CATALOG_FORMATS);
      await grantEntry(client, schema, login.user);
      for (const name of modules.managedIn(placement.store).flatMap((m) => m.extensions ?? [])) {
        await client.query(
          `create extension if not exists ${pg.escapeIdentifier(name)} schema public cascade`,
        );
      }
    });
    await client.query(`set lock_timeout = ${Math.trunc(lockTimeoutMs)}`);
    const pending = modules.pending(placement.store, await readHistory(client, schema));
    const finish = (steps: Step[], final: boolean): Promise<void> =>
      inTransaction(client, async () => {
        for (const step of steps) await run(client, schema, step);
        await protectTables(client, { schema, login: login.user, globalTables, final });
      });
    const batch: Step[] = [];
    for (const step of pending) {
      if (step.migration.transaction !== false) batch.push(step);
      else await finish(batch.splice(0), false).then(() => run(client, schema, step));
    }
    await finish(batch, true);
    const migrations = await readHistory(client, schema);
    await registry.updatePlacement(placement.id, { migrations, login: login.user });
    return pending.map(nameOf);
  });
  const endpoint = addresses.requestEndpoint(placement);
  endpoint.budget().forgive(endpoint);
  return applied;
}

const nameOf = ({ module, migration }: Step): string => `${module.name}/${migration.name}`;

/** Polls, because a session that waits for a lock would deadlock with a concurrent index build. */
async function takeTurn(client: OwnerSession, schema: string): Promise<void> {
  const text = `select where pg_try_advisory_lock(${MIGRATION_LOCK})`;
  for (
    const deadline = Date.now() + TURN_WAIT_MS;
    !(await client.query(text, [schema])).rowCount;
  ) {
    if (Date.now() > deadline) throw beingMigrated(schema);
    await sleep(25);
  }
}

async function grantEntry(client: OwnerSession, schema: string, login: string): Promise<void> {
  const { rows } = await client.query<{ grant: string }>(
    `select format('grant usage on schema %I to %I', $1::text, $2::name) as grant
     where not has_schema_privilege($2, $1::text, 'usage')
     union all select format('grant connect on database %I to %I', current_database(), $2)
     where not has_database_privilege($2, current_database(), 'connect')`,
    [schema, login],
  );
  for (const { grant } of rows) await client.query(grant);
}

async function run(client: OwnerSession, schema: string, step: Step): Promise<void> {
  const { module, migration } = step;
  const query = async <Row>(sql: string, values?: unknown[]): Promise<Row[]> =>
    (await client.query<Row>(sql, values)).rows;
  try {
    await (typeof migration.up === 'string' ? query(migration.up) : migration.up({ query }));
    await query(
      'insert into leasehold_catalog.migrations (schema, module, name) values ($1, $2, $3)',
      [schema, module.name, migration.name],
    );
  } catch (cause) {
    throw new Error(`The migration ${nameOf(step)} failed: ${messageOf(cause)}`, { cause });
  }
}
