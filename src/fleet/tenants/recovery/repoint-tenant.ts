import type { TenantRecord } from '../../../registry/records.ts';
import type { FleetServices } from '../../services.ts';
import { locateTenant } from './locate-tenant.ts';
import { reviveTenant } from './revive-tenant.ts';

/** Points a tenant at wherever its data is. Undefined if that is nowhere. The caller holds its lock. */
export async function repointTenant(
  services: FleetServices,
  tenant: TenantRecord,
): Promise<TenantRecord | undefined> {
  const placements = await locateTenant(services, tenant);
  return placements && reviveTenant(services, { ...tenant, placements });
}
