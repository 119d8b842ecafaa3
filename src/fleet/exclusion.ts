import { tenantLock } from '../registry/locks.ts';
import type { Placement } from '../registry/records.ts';
import { underWay } from '../registry/operations/operation-store.ts';
import { OPEN } from '../registry/operations/operation.ts';
import type { Runtime } from '../runtime.ts';

/** How long an admin action waits for another on the same tenant. */
export const TENANT_LOCK_WAIT_MS = 30_000;

const sharedLock = (server: string | null): string => `the shared tables of server ${server}`;

/** Throws `CONFLICT` if the tenant has an open operation. */
export async function refuseIfOpen({ operations }: Runtime, id: string): Promise<void> {
  const [open] = await operations.store.select(`${OPEN} and lower(tenant) = lower($1)`, [id]);
  if (open) throw underWay(open);
}

/**
 * Runs `work` under the tenant's lock, or throws `CONFLICT`. The lock alone is not enough: a move
 * whose instance was killed holds none until it is resumed.
 */
export async function holdTenant<T>(
  runtime: Runtime,
  id: string,
  work: (lost: AbortSignal) => Promise<T>,
  waitMs = TENANT_LOCK_WAIT_MS,
): Promise<T> {
  await refuseIfOpen(runtime, id);
  return runtime.locks.hold(tenantLock(id), waitMs, (lost) =>
    refuseIfOpen(runtime, id).then(() => work(lost)),
  );
}

/**
 * Runs `work` while no move or import copies rows from or to a shared placement, or throws
 * `CONFLICT`. An operation on the tenant with the key `except` is the caller itself.
 */
export function holdShared<T>(
  { locks, operations }: Runtime,
  { server }: Placement,
  work: () => Promise<T>,
  except?: string,
): Promise<T> {
  return locks.hold(sharedLock(server), TENANT_LOCK_WAIT_MS, async () => {
    const [open] = await operations.store.select(
      `${OPEN} and attempts > 0 and $1 = any (shared_on)
       and tenant not in (select id from leasehold.tenants where key = $2)`,
      [server, except],
    );
    if (open) throw underWay(open);
    return work();
  });
}

/** Waits for the `holdShared` that began before the caller's operation did. Later ones see it. */
export async function awaitShared(
  { locks }: Runtime,
  servers: readonly string[],
  signal: AbortSignal,
): Promise<void> {
  for (const server of servers) await locks.hold(sharedLock(server), signal, async () => {});
}
