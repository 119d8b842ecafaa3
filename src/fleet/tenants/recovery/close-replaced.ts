import { messageOf } from '../../../errors.ts';
import { closeCopy, reopenCopy } from '../../../storage/catalog/close-copy.ts';
import type { FleetServices } from '../../services.ts';

/**
 * Closes the storage of deleted tenants whose id or alias now belongs to another tenant. Otherwise
 * a registry restored to a time before the deletion would answer the new tenant's requests with the
 * old tenant's rows. `successor` is the key of the new tenant; without it, all tenants are checked.
 *
 * Unreachable storage is only logged, because it may never come back.
 */
export async function closeReplaced(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  successor?: string,
): Promise<void> {
  const { owner, registry, log } = services;
  for (const tenant of await registry.tenants.replaced(successor)) {
    for (const placement of Object.values(tenant.placements)) {
      try {
        await closeCopy(owner, tenant, placement, 'replaced');
        // The deleted tenant's lock is not held, so it may have been restored in the meantime.
        if ((await registry.tenants.byKey(tenant.key))?.status !== 'deleted')
          await reopenCopy(owner, tenant.key, placement);
      } catch (error) {
        owner.signal?.throwIfAborted();
        log.warn(
          { tenant: tenant.id, cause: messageOf(error) },
          'could not close the storage of a deleted tenant whose id or alias is in use again. Run `leasehold migrate --repair` once it can be reached',
        );
      }
    }
  }
}
