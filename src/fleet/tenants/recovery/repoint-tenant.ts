import type { TenantRecord } from '../../../registry/records.ts';
import type { FleetServices } from '../../services.ts';
import { locateTenant } from './locate-tenant.ts';
import { reviveTenant } from './revive-tenant.ts';

/**
 * Finds a tenant's data and points the registry at it. Returns undefined if its main store is not
 * found. The caller holds the tenant's lock.
 */
export async function repointTenant(
  services: FleetServices,
  tenant: TenantRecord,
): Promise<TenantRecord | undefined> {
  const placements = await locateTenant(services, tenant);
  return placements && reviveTenant(services, { ...tenant, placements });
}
