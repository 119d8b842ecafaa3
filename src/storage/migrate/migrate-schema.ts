import { messageOf } from '../../errors.ts';
import type { Migration, Module } from '../../modules/define-module.ts';
import type { History, ModuleSet } from '../../modules/module-set.ts';
import { sqlStateOf } from '../../postgres/database-errors.ts';
import { inTransaction } from '../../postgres/in-transaction.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { isAsMigrated, recordAsMigrated } from '../catalog/migrated-shape.ts';
import { readHistory } from '../catalog/placement-history.ts';
import { lockCatalog } from '../catalog/upgrade-catalog.ts';
import { grantAccess } from '../maintain-placement.ts';
import { readShape } from '../placement-shape.ts';
import { migrateBesideViews } from '../search/migrate-beside-views.ts';
import { forcePoliciesForTriggers, type SearchViewScope } from '../search/update-search-views.ts';
import { updateShadows } from '../update-shadows.ts';
import { withCallableFunctions } from './callable-functions.ts';
import { exemptPolicies } from './exempt-policies.ts';
import { describeUnusable, extensionsOf, installExtensions } from './install-extensions.ts';
import { DEFAULT_LOCK_TIMEOUT_MS } from './lock-timeout.ts';
import { usesMainTables } from '../../modules/module-traits.ts';
import { SHARED_SCHEMA } from '../generated-names.ts';
import { MigrationRunner } from './migration-runner.ts';
import { protectTables } from './protect-tables.ts';

const UNSAFE_NEW_ENUM_VALUE = '55P04';

/**
 * A plain `pg_dump` fails on a policy that binds the owner. Beside adopted tables this may be the
 * only one, and would stop the team's backups. A table that allows search has no such policy.
 */
const SHOW_COUNTERS_TO_OWNER = `call leasehold_catalog.allow_search('${SHARED_SCHEMA}.leasehold_counters')`;

export interface MigrationStep {
  module: Module;
  migration: Migration;
}

export interface MigrateSchemaOptions {
  schema: string;
  store: string;
  /** The role of requests, which is granted the tables. */
  login: string;
  lockTimeoutMs?: number | undefined;
  /** Runs only the migrations that this history has, to rebuild the tables as they were then. */
  upTo?: History | undefined;
  /** Keeps tables that could break isolation, so that the caller can examine them. */
  allowFaults?: boolean;
  /** Which tables get a search view. Default: none. */
  searchViews?: SearchViewScope;
  /** Called after each migration, in its transaction. */
  afterStep?: (step: MigrationStep) => Promise<void>;
}

/** A migration's own SQL or code has failed. */
export class MigrationError extends Error {}

export const nameOfStep = ({ module, migration }: MigrationStep): string =>
  `${module.name}/${migration.name}`;

/**
 * Runs the migrations that a schema lacks, protects its tables, and updates its search views.
 * Returns whether it has any, or null if they could not be updated.
 *
 * The migrations run in one transaction, unless one sets `transaction: false`. Both the fleet and
 * `migration check` migrate through this function, so that they cannot disagree.
 */
export async function migrateSchema(
  client: OwnerSession,
  modules: ModuleSet,
  options: MigrateSchemaOptions,
): Promise<boolean | null> {
  const { schema, store, login, upTo, lockTimeoutMs = DEFAULT_LOCK_TIMEOUT_MS } = options;
  await client.query(`set leasehold.maintenance = 'on'`);
  const extensions = extensionsOf(modules, store);
  // Extensions and grants affect the whole database, so they are committed first, under the
  // catalog's lock.
  await inTransaction(client, async () => {
    await lockCatalog(client);
    await installExtensions(client, extensions);
    await grantAccess(client, schema, login, extensions);
  });
  const hints = await describeUnusable(client, extensions);
  await updateShadows(client, schema);
  await exemptPolicies(client, schema);
  await client.query(`set lock_timeout = ${Math.trunc(lockTimeoutMs)}`);
  const before = await readHistory(client, schema);
  const later = upTo ? modules.pending(store, upTo) : [];
  const pending = modules
    .pending(store, before)
    .filter(({ migration }) => !later.some((step) => step.migration === migration));
  // Record the new shape only if the old one was purely the result of migrations.
  const recordShape =
    pending.length > 0 &&
    (Object.keys(before).length === 0 || (await isAsMigrated(client, schema)));

  const target = { schema, login, scope: options.searchViews ?? 'none', lockTimeoutMs };
  const forcePolicies = (): Promise<void> => forcePoliciesForTriggers(client, target);
  const runner = new MigrationRunner(client, schema, forcePolicies);
  const migrations = modules.pending(store, {}).map(({ migration }) => migration);
  const callable = await withCallableFunctions(client, schema, migrations);
  const globalTables = modules.globalTables(store);
  const isOnlyBesideAdopted =
    schema === SHARED_SCHEMA && !!modules.adopts && !modules.all.some(usesMainTables);
  const run = async (step: MigrationStep): Promise<void> => {
    await callable(step.migration, () => runStep(client, runner, schema, step, hints));
    await options.afterStep?.(step);
  };
  const commitBatch = (steps: MigrationStep[], isLast: boolean): Promise<void> =>
    inTransaction(client, async () => {
      for (const step of steps) await run(step);
      const final = isLast && !options.allowFaults;
      await protectTables(client, { schema, login, globalTables, final });
      if (isLast && isOnlyBesideAdopted) await client.query(SHOW_COUNTERS_TO_OWNER);
      if (pending.length > 0) await forcePolicies();
      if (isLast && recordShape)
        await recordAsMigrated(client, schema, await readShape(client, schema));
    });
  const runAlone = async (step: MigrationStep): Promise<void> => {
    try {
      await run(step);
    } catch (error) {
      // The tables that it has created stay, and unprotected they would stop the placement from
      // serving. If this fails too, the migration's error is the one to report.
      await client
        .query('rollback')
        .then(() => commitBatch([], false))
        .catch(() => {});
      throw error;
    }
  };
  const besideViews = (
    steps: MigrationStep[],
    work: () => Promise<void>,
  ): Promise<boolean | null> =>
    migrateBesideViews(
      client,
      target,
      steps.map(({ migration }) => migration),
      work,
    );

  let batch: MigrationStep[] = [];
  for (const step of pending) {
    if (step.migration.transaction !== false) {
      batch.push(step);
      continue;
    }
    await besideViews(batch, () => commitBatch(batch, false));
    batch = [];
    await besideViews([step], () => runAlone(step));
  }
  const hasViews = await besideViews(batch, () => commitBatch(batch, true));
  await updateShadows(client, schema);
  return hasViews;
}

async function runStep(
  client: OwnerSession,
  runner: MigrationRunner,
  schema: string,
  step: MigrationStep,
  hints: string[],
): Promise<void> {
  try {
    await runner.run(step.migration);
    await client.query(
      'insert into leasehold_catalog.migrations (schema, module, name) values ($1, $2, $3)',
      [schema, step.module.name, step.migration.name],
    );
  } catch (cause) {
    const remedy =
      sqlStateOf(cause) === UNSAFE_NEW_ENUM_VALUE
        ? '. Pending migrations share one transaction, and a new enum value must be committed ' +
          'before it is used. Add it with "add value if not exists", in a migration of its own ' +
          'that has transaction: false.'
        : '';
    const message = `The migration ${nameOfStep(step)} failed: ${messageOf(cause)}${remedy}`;
    throw new MigrationError([message, ...hints].join('. '), { cause });
  }
}
