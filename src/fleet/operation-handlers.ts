import { LeaseholdError } from '../errors.ts';
import { tenantLock } from '../registry/locks.ts';
import { discardArchive, importTenant, type ImportRequest } from './archive/index.ts';
import { purgeTenant } from './tenants/delete-tenant.ts';
import { awaitShared } from './exclusion.ts';
import { moveTenant } from './move/move-tenant.ts';
import type { Move } from './move/submit-move.ts';
import { migrateFleet } from './migrations/migrate-fleet.ts';
import type { Runtime } from '../runtime.ts';
import type { Job } from '../operations/job.ts';
import type { OperationRun } from '../registry/operations/operation.ts';

/** The work of an operation, under the locks that it needs. Slots are always taken before locks. */
export async function perform(
  runtime: Runtime,
  run: OperationRun,
  job: Job<unknown>,
): Promise<object> {
  const { operations, locks } = runtime;
  const { kind, tenant, input } = run;
  // An export may hold the lock for long, and an operation has nobody to try again for it.
  const withTenantLock = <T>(work: () => Promise<T>): Promise<T> =>
    locks.hold(tenantLock(tenant), job.signal, work);
  switch (kind) {
    case 'migration':
      if (run.version === operations.version) return migrateFleet(runtime, input, job as never);
      throw new LeaseholdError(
        'CONFLICT',
        'No instance with the modules of this migration was left to finish it. Run `leasehold migrate` again.',
      );
    case 'move':
      // For each store, one connection to the source and one to the target.
      return operations.slots.use(2 * runtime.modules.stores.length, job.signal, async () => {
        await awaitShared(runtime, run.sharedOn, job.signal);
        return withTenantLock(() => moveTenant(runtime, run.hidden as Move, job as never));
      });
    case 'import':
      return operations.slots.use(2, job.signal, async () => {
        await awaitShared(runtime, run.sharedOn, job.signal);
        return importTenant(runtime, input as ImportRequest, job as never);
      });
    case 'purge':
      return operations.slots.use(1, job.signal, () =>
        withTenantLock(() =>
          purgeTenant(runtime, (run.hidden as { keys: string[] }).keys, run.createdAt, job),
        ),
      );
    default:
      throw new Error(`This version of Leasehold cannot run a ${kind as string}.`);
  }
}

/** Removes what an operation had to keep for as long as it might be run again. */
export async function tidyAfter(runtime: Runtime, { kind, input }: OperationRun): Promise<void> {
  if (kind === 'import') await discardArchive(runtime, (input as ImportRequest).archiveId);
}
