import { isDeepStrictEqual } from 'node:util';
import pg from 'pg';
import { messageOf } from '../../errors.ts';
import type { Migration, Module } from '../../modules/define-module.ts';
import type { History } from '../../modules/module-set.ts';
import { TEXT_FORMATS } from '../../postgres/binding.ts';
import { inTransaction } from '../../postgres/in-transaction.ts';
import type { Placement } from '../../registry/records.ts';
import { isAsMigrated, recordAsMigrated } from '../catalog/migrated-shape.ts';
import { readHistory } from '../catalog/placement-history.ts';
import { lockCatalog } from '../catalog/upgrade-catalog.ts';
import { cancelOnDisconnect } from '../../postgres/cancel-on-disconnect.ts';
import { ensureLogin, renewPassword } from '../ensure-login.ts';
import { grantAccess } from '../maintain-placement.ts';
import { readShape } from '../placement-shape.ts';
import type { StorageServices } from '../services.ts';
import { updateShadows } from '../update-shadows.ts';
import { exemptPolicies } from './exempt-policies.ts';
import { acquireMigrationLock } from './migration-lock.ts';
import { MigrationRunner } from './migration-runner.ts';
import { protectTables } from './protect-tables.ts';

const DEFAULT_LOCK_TIMEOUT_MS = 5000;

const SETTINGS = Object.entries({
  ...TEXT_FORMATS,
  'leasehold.maintenance': 'on',
  row_security: 'on',
  jit: 'off',
})
  .map(([name, value]) => `set ${name} = '${value}'`)
  .join(';');

interface Step {
  module: Module;
  migration: Migration;
}

export interface MigratePlacementOptions {
  lockTimeoutMs?: number;
  /** Sets the login's password again, which a restore may have lost. */
  repair?: boolean;
  /** Runs only the migrations that this history has, to rebuild the tables as they were then. */
  upTo?: History | undefined;
}

/** Whether the registry shows that a placement needs `migratePlacement`. It opens no connection. */
export function isOutdated(
  { modules, owner }: Pick<StorageServices, 'owner' | 'modules'>,
  placement: Placement,
): boolean {
  const { managed, store, migrations, login } = placement;
  if (!managed) return false;
  return (
    modules.pending(store, migrations).length > 0 || login !== owner.addresses.login(placement).user
  );
}

/**
 * Runs the migrations that a prepared placement lacks, copies its history to the registry, and
 * returns their names. They run in one transaction, unless a migration sets `transaction: false`.
 */
export async function migratePlacement(
  services: Pick<StorageServices, 'owner' | 'registry' | 'modules'>,
  placement: Placement,
  { lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS, repair = false, upTo }: MigratePlacementOptions = {},
): Promise<string[]> {
  const { modules } = services;
  const { addresses } = services.owner;
  const schema = placement.schema ?? '';
  const login = addresses.login(placement);
  const globalTables = modules.globalTables(placement.store);
  const { applied, history } = await services.owner.withDatabase(placement, async (client) => {
    await acquireMigrationLock(client, schema);
    await cancelOnDisconnect(client);
    await ensureLogin(client, login);
    if (repair) await renewPassword(client, login);
    await client.query(SETTINGS);
    // Extensions and grants affect the whole database, so they are committed first, under the
    // catalog's lock.
    await inTransaction(client, async () => {
      await lockCatalog(client);
      for (const name of modules.managedIn(placement.store).flatMap((m) => m.extensions ?? [])) {
        await client.query(
          `create extension if not exists ${pg.escapeIdentifier(name)} schema public cascade`,
        );
      }
      await grantAccess(client, schema, login.user);
    });
    await updateShadows(client, schema);
    await exemptPolicies(client, schema);
    await client.query(`set lock_timeout = ${Math.trunc(lockTimeoutMs)}`);
    const before = await readHistory(client, schema);
    const later = upTo ? modules.pending(placement.store, upTo) : [];
    const pending = modules
      .pending(placement.store, before)
      .filter(({ migration }) => !later.some((step) => step.migration === migration));
    // Record the new shape only if the old one was purely the result of migrations.
    const recordShape =
      pending.length > 0 &&
      (Object.keys(before).length === 0 || (await isAsMigrated(client, schema)));
    const runner = new MigrationRunner(client, schema);
    const run = async (step: Step): Promise<void> => {
      try {
        await runner.run(step.migration);
        await client.query(
          'insert into leasehold_catalog.migrations (schema, module, name) values ($1, $2, $3)',
          [schema, step.module.name, step.migration.name],
        );
      } catch (cause) {
        throw new Error(`The migration ${nameOf(step)} failed: ${messageOf(cause)}`, { cause });
      }
    };
    const commitBatch = (steps: Step[], final: boolean): Promise<void> =>
      inTransaction(client, async () => {
        for (const step of steps) await run(step);
        await protectTables(client, { schema, login: login.user, globalTables, final });
        if (final && recordShape)
          await recordAsMigrated(client, schema, await readShape(client, schema));
      });
    let batch: Step[] = [];
    for (const step of pending) {
      if (step.migration.transaction === false) {
        await commitBatch(batch, false);
        batch = [];
        await run(step);
      } else {
        batch.push(step);
      }
    }
    await commitBatch(batch, true);
    await updateShadows(client, schema);
    return { applied: pending.map(nameOf), history: await readHistory(client, schema) };
  });
  await copyToRegistry(services, placement, history, login.user);
  const endpoint = addresses.requestEndpoint(placement);
  endpoint.budget().resetBackoff(endpoint);
  return applied;
}

const nameOf = ({ module, migration }: Step): string => `${module.name}/${migration.name}`;

/**
 * Runs after the owner's connection is released, since a pooler may have no second one for the
 * registry. Another instance may migrate further meanwhile, so the history is read again
 * afterwards.
 */
async function copyToRegistry(
  services: Pick<StorageServices, 'owner' | 'registry'>,
  placement: Placement,
  migrations: History,
  login: string,
): Promise<void> {
  await services.registry.placements.update(placement.id, { migrations, login });
  const now = await services.owner.withDatabase(placement, (client) =>
    readHistory(client, placement.schema ?? ''),
  );
  if (!isDeepStrictEqual(now, migrations)) await copyToRegistry(services, placement, now, login);
}
