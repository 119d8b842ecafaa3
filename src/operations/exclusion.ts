import { tenantLock } from '../registry/locks.ts';
import { operationConflict } from '../registry/operations/operation-store.ts';
import type { Placement } from '../registry/records.ts';
import type { Registry } from '../registry/registry.ts';

/** How long an admin action waits for a lock that another action holds. */
export const TENANT_LOCK_WAIT_MS = 30_000;

const sharedTablesLock = (server: string | null): string => `the shared tables of server ${server}`;

/** Throws `CONFLICT` if the tenant has an open operation. */
export async function refuseIfOperationOpen({ operations }: Registry, id: string): Promise<void> {
  const open = await operations.openFor(id);
  if (open) throw operationConflict(open);
}

/**
 * Runs `work` under the tenant's lock. Throws `CONFLICT` if the lock stays taken or the tenant has
 * an open operation. The lock alone is not enough, because a move whose instance was killed holds
 * no lock until it is resumed.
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
 * Runs `work` under the lock of a server's shared tables. Throws `CONFLICT` if a move or import is
 * copying rows from or to them. An operation on the tenant with the key `exceptTenantKey` does not
 * count, because that is the caller's own.
 */
export function holdSharedTablesLock<T>(
  { locks, operations }: Registry,
  { server }: Placement,
  work: () => Promise<T>,
  exceptTenantKey?: string,
): Promise<T> {
  return locks.hold(sharedTablesLock(server), TENANT_LOCK_WAIT_MS, async () => {
    const open = await operations.openOnSharedTables(server, exceptTenantKey);
    if (open) throw operationConflict(open);
    return work();
  });
}

/**
 * Waits until work that is already under `holdSharedTablesLock` on those servers has finished. Work
 * that takes the lock later finds the caller's open operation, and is refused.
 */
export async function waitForSharedTablesLocks(
  { locks }: Registry,
  servers: readonly string[],
  signal: AbortSignal,
): Promise<void> {
  for (const server of servers) await locks.hold(sharedTablesLock(server), signal, async () => {});
}
