import { LeaseholdError } from '../errors.ts';
import { waitForSharedTablesLocks } from '../operations/exclusion.ts';
import type { Job } from '../operations/job.ts';
import type { OperationHandlers } from '../operations/services.ts';
import { tenantLock } from '../registry/locks.ts';
import type { OperationRun } from '../registry/operations/operation.ts';
import type { Registry } from '../registry/registry.ts';
import { importTenant, type ImportRequest } from './archive/import-tenant.ts';
import { migrateFleet } from './migrations/migrate-fleet.ts';
import { moveTenant } from './move/move-tenant.ts';
import type { QueuedMove } from './move/submit-move.ts';
import type { FleetServices } from './services.ts';
import { purgeTenant } from './tenants/purge-tenant.ts';

/**
 * Returns the handler for each kind of operation. Each handler takes its share of the connection
 * quota first and its locks second. `servicesUntil` returns services whose connections are closed
 * when the signal aborts.
 */
export function operationHandlers(
  servicesUntil: (signal?: AbortSignal) => FleetServices,
): OperationHandlers {
  return {
    migration: { run: (run, job) => runMigration(servicesUntil(job.signal), run, job) },
    move: { run: (run, job) => runMove(servicesUntil(job.signal), run, job) },
    import: {
      run: (run, job) => runImport(servicesUntil(job.signal), run, job),
      cleanUp: ({ input }) =>
        servicesUntil().registry.archives.discard((input as ImportRequest).archiveId),
    },
    purge: { run: (run, job) => runPurge(servicesUntil(job.signal), run, job) },
  };
}

async function runMigration(
  services: FleetServices,
  run: OperationRun,
  job: Job<unknown>,
): Promise<object> {
  if (run.version === services.operations.version)
    return migrateFleet(services, run.input, job as never);
  throw new LeaseholdError(
    'CONFLICT',
    'This migration was queued for another version of the modules, and no instance of that version is left to finish it. Run `leasehold migrate` again.',
  );
}

function runMove(services: FleetServices, run: OperationRun, job: Job<unknown>): Promise<object> {
  const { registry, modules, operations } = services;
  // For each store, one connection to the source and one to the target.
  return operations.quota.use(2 * modules.stores.length, job.signal, async () => {
    await waitForSharedTablesLocks(registry, run.sharedOn, job.signal);
    return withTenantLock(registry, run, job, () =>
      moveTenant(services, run.hidden as QueuedMove, job as never),
    );
  });
}

function runImport(services: FleetServices, run: OperationRun, job: Job<unknown>): Promise<object> {
  const { registry, operations } = services;
  return operations.quota.use(2, job.signal, async () => {
    await waitForSharedTablesLocks(registry, run.sharedOn, job.signal);
    return importTenant(services, run.input as ImportRequest, job as never);
  });
}

function runPurge(services: FleetServices, run: OperationRun, job: Job<unknown>): Promise<object> {
  const { registry, operations } = services;
  const { keys } = run.hidden as { keys: string[] };
  return operations.quota.use(1, job.signal, () =>
    withTenantLock(registry, run, job, () => purgeTenant(services, keys, run.createdAt, job)),
  );
}

/**
 * Runs `work` under the tenant's lock, and waits for the lock without a time limit. An export may
 * hold it for a long time, and an operation that gave up would not be retried.
 */
function withTenantLock<T>(
  { locks }: Registry,
  { tenant }: OperationRun,
  { signal }: Job<unknown>,
  work: () => Promise<T>,
): Promise<T> {
  return locks.hold(tenantLock(tenant), signal, work);
}
