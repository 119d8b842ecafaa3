import { tenantLock } from '../registry/locks.ts';
import { operationConflict } from '../registry/operations/operation-store.ts';
import type { Placement } from '../registry/records.ts';
import type { Registry } from '../registry/registry.ts';

/** How long an admin action waits for another on the same tenant. */
export const TENANT_LOCK_WAIT_MS = 30_000;

const sharedLock = (server: string | null): string => `the shared tables of server ${server}`;

/** Throws `CONFLICT` if the tenant has an open operation. */
export async function refuseIfOperationOpen({ operations }: Registry, id: string): Promise<void> {
  const open = await operations.openFor(id);
  if (open) throw operationConflict(open);
}

/**
 * Runs `work` under the tenant's lock, or throws `CONFLICT`. The lock alone is not enough: a move
 * whose instance was killed holds none until it is resumed.
 */
export async function holdTenantLock<T>(
  registry: Registry,
  id: string,
  work: (lost: AbortSignal) => Promise<T>,
  waitMs = TENANT_LOCK_WAIT_MS,
): Promise<T> {
  await refuseIfOperationOpen(registry, id);
  return registry.locks.hold(tenantLock(id), waitMs, (lost) =>
    refuseIfOperationOpen(registry, id).then(() => work(lost)),
  );
}

/**
 * Runs `work` while no move or import copies rows from or to a shared placement, or throws
 * `CONFLICT`. An operation on the tenant with the key `except` is the caller itself.
 */
export function holdSharedTablesLock<T>(
  { locks, operations }: Registry,
  { server }: Placement,
  work: () => Promise<T>,
  except?: string,
): Promise<T> {
  return locks.hold(sharedLock(server), TENANT_LOCK_WAIT_MS, async () => {
    const open = await operations.openOnSharedTables(server, except);
    if (open) throw operationConflict(open);
    return work();
  });
}

/** Waits for the `holdSharedTablesLock` that began before the caller's operation did. Later ones see it. */
export async function waitForSharedTablesLocks(
  { locks }: Registry,
  servers: readonly string[],
  signal: AbortSignal,
): Promise<void> {
  for (const server of servers) await locks.hold(sharedLock(server), signal, async () => {});
}
