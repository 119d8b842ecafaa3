import { LeaseholdError } from '../errors.ts';
import { tenantLock } from '../tenants/locks.ts';
import { TENANT_LOCK_WAIT_MS } from './register-tenant.ts';
import { removeStorage } from './remove-storage.ts';
import type { Runtime } from './runtime.ts';

/**
 * Ends a tenant, and frees its id and aliases. Its data is kept unless `purge` is set. While no
 * tenant has the id, a purge removes what earlier ones of that id have left.
 */
export function deleteTenant(
  runtime: Runtime,
  id: string,
  { purge }: { purge: boolean },
): Promise<void> {
  const { registry, locks } = runtime;
  return locks.hold(tenantLock(id), TENANT_LOCK_WAIT_MS, async () => {
    const all = await registry.select(
      't.id = $1 and exists (select from leasehold.tenancies where tenant = t.key)',
      [id],
    );
    const living = all.find(({ status }) => status !== 'deleted');
    const tenants = living ? [living] : purge ? all : [];
    if (tenants.length === 0)
      throw new LeaseholdError('NOT_FOUND', `No tenant has the id "${id}".`);
    if (living) await registry.update(living, { status: 'deleted' });
    for (const tenant of tenants) {
      const placements = Object.values(tenant.placements);
      if (!purge) {
        // Its storage may be registered again.
        if (!tenant.placements.main.managed)
          await registry.updatePlacement(tenant.placements.main.id, { location: null });
        continue;
      }
      for (const placement of placements) await removeStorage(runtime, placement, tenant.key);
      await registry.forgetStorage(tenant);
    }
  });
}
