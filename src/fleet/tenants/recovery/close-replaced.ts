import { messageOf } from '../../../errors.ts';
import { closeCopy, reopenCopy } from '../../../storage/catalog/close-copy.ts';
import type { FleetServices } from '../../services.ts';

/**
 * Closes the storage of the deleted tenants whose id or alias the tenant with that key has now, or
 * without a key, any tenant. A registry from before their deletion would otherwise answer the new
 * tenant's requests with their rows. Storage that is out of reach is logged, since it may be so for good.
 */
export async function closeReplaced(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  successor?: string,
): Promise<void> {
  const { registry, log } = services;
  for (const tenant of await registry.tenants.replaced(successor)) {
    for (const placement of Object.values(tenant.placements)) {
      try {
        await closeCopy(services.owner, tenant, placement, 'replaced');
        // Its lock is not held, so it may have been restored meanwhile.
        if ((await registry.tenants.byKey(tenant.key))?.status !== 'deleted')
          await reopenCopy(services.owner, tenant.key, placement);
      } catch (error) {
        services.owner.signal?.throwIfAborted();
        log.warn(
          { tenant: tenant.id, cause: messageOf(error) },
          'could not close the storage of a deleted tenant whose id or alias is in use again. Run `leasehold migrate --repair` once it can be reached',
        );
      }
    }
  }
}
