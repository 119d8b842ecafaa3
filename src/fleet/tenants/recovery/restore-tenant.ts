import { LeaseholdError } from '../../../errors.ts';
import { holdTenantLock } from '../../../operations/exclusion.ts';
import type { TenantRecord } from '../../../registry/records.ts';
import { isRestorable } from '../../../storage/catalog/resident-record.ts';
import type { FleetServices } from '../../services.ts';
import { locateTenant } from './locate-tenant.ts';
import { reviveTenant } from './revive-tenant.ts';

export interface RestoreRequest {
  /** The id to restore the tenant under. By default, the id that it had. */
  as?: string | undefined;
  /** The tenant's key, if several deleted tenants had that id. By default, the last one deleted. */
  uid?: string | undefined;
}

/** Undoes a deletion. A tenant that is restored under another id does not get its aliases back. */
export function restoreTenant(
  services: FleetServices,
  id: string,
  { as = id, uid }: RestoreRequest,
): Promise<TenantRecord> {
  const { registry } = services;
  const restore = async (): Promise<TenantRecord> => {
    if (await registry.tenants.byName(as)) {
      const message = `The id or alias "${as}" is in use. Restore the tenant under another id, with "as".`;
      throw new LeaseholdError('TENANT_EXISTS', message);
    }
    const tenant = await registry.tenants.lastDeleted(id, uid);
    if (!tenant)
      throw new LeaseholdError(
        'NOT_FOUND',
        `No deleted tenant with the id "${id}" still has its data.`,
      );
    const placements = await locateTenant(services, tenant, { accepts: isRestorable });
    if (!placements)
      throw new LeaseholdError(
        'CONFLICT',
        `The data of tenant ${id} is gone, or a purge has begun to remove it.`,
      );
    return reviveTenant(services, {
      ...tenant,
      id: as,
      aliases: as === id ? tenant.aliases : [],
      placements,
    });
  };
  const sameLock = as.toLowerCase() === id.toLowerCase();
  return holdTenantLock(
    registry,
    id,
    sameLock ? restore : () => holdTenantLock(registry, as, restore),
  );
}
