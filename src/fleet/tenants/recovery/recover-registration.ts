import { LeaseholdError, messageOf } from '../../../errors.ts';
import { holdTenantLock } from '../../../operations/exclusion.ts';
import type { TenantRecord } from '../../../registry/records.ts';
import { readHistory } from '../../../storage/catalog/placement-history.ts';
import { residentIn } from '../../../storage/catalog/residents.ts';
import { withCatalog } from '../../../storage/catalog/upgrade-catalog.ts';
import type { FleetServices } from '../../services.ts';
import { firstManagedPlacement } from '../registration-outcome.ts';
import { repointTenant } from './repoint-tenant.ts';
import { reviveTenant } from './revive-tenant.ts';

/**
 * Activates a `provisioning` tenant if its storage shows that it may already have served, as it
 * does after the registry is restored from a backup. Returns whether the tenant now serves. The
 * caller holds the tenant's lock.
 */
export async function recoverRegistration(
  services: FleetServices,
  tenant: TenantRecord,
): Promise<boolean> {
  const placement = firstManagedPlacement(tenant);
  if (!placement) return false;
  const dataState = await withCatalog(services.owner, placement, async (client) => {
    const residentRecord = await residentIn(client, placement, tenant.key);
    if (residentRecord?.details?.unserved) return 'unserved';
    if (residentRecord?.state !== 'active') return 'elsewhere';
    const migrated = Object.keys(await readHistory(client, residentRecord.schema)).length > 0;
    return migrated ? 'here' : 'unserved';
  });
  if (dataState === 'unserved') return false;
  if (dataState !== 'here') return !!(await repointTenant(services, tenant));
  await reviveTenant(services, { ...tenant, placements: Object.values(tenant.placements) });
  return true;
}

/**
 * Tries to recover every `provisioning` tenant that no other work is using. A failure is logged,
 * and does not stop the others.
 */
export async function recoverRegistrations(services: FleetServices): Promise<void> {
  const { registry, log } = services;
  for (const { id, key } of await registry.tenants.provisioning()) {
    const recover = async (): Promise<void> => {
      const tenant = await registry.tenants.byKey(key);
      if (tenant?.status !== 'provisioning') return;
      // If all its storage is unmanaged, the registration only had to check that storage, and
      // `repointTenant` repeats the check.
      const serves = firstManagedPlacement(tenant)
        ? await recoverRegistration(services, tenant)
        : await repointTenant(services, tenant);
      if (serves)
        log.warn({ tenant: id }, 'completed a registration that the registry listed as unfinished');
    };
    await holdTenantLock(registry, id, recover, 0).catch((error: unknown) => {
      if (error instanceof LeaseholdError && error.code === 'CONFLICT') return;
      log.warn(
        { tenant: id, cause: messageOf(error) },
        'an unfinished registration could not be checked',
      );
    });
  }
}
