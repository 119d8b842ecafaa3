import type { TenantPatch } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import { holdTenantLock } from '../../operations/exclusion.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { isResident } from '../../storage/catalog/residents.ts';
import { locateUnmanaged } from '../../storage/locate-unmanaged.ts';
import { migratePlacement } from '../../storage/migrate/migrate-placement.ts';
import type { FleetServices } from '../services.ts';
import { checkOptionalModules } from './check-optional-modules.ts';
import { provisioningFailed } from './provisioning-failed.ts';
import { closeReplaced } from './recovery/close-replaced.ts';
import { requireTenant } from './require-tenant.ts';
import { seedTenant } from './seed-tenant.ts';

/**
 * Applies a patch to a tenant. Changes to its name, aliases, limits, metadata and status take
 * effect at once, even during a move. A change of storage or modules is refused while the tenant
 * has an open operation.
 */
export async function changeTenant(
  services: FleetServices,
  name: string,
  patch: TenantPatch,
  { trusted }: { trusted: boolean },
): Promise<TenantRecord> {
  const { registry } = services;
  const { id } = await requireTenant(registry, name);
  const { connectionString, database, modules, ...change } = patch;
  checkOptionalModules(services.modules, modules ?? []);
  const save = async (tenant: TenantRecord): Promise<TenantRecord> => {
    await registry.tenants.update(tenant, { ...change, modules });
    if (change.aliases) await closeReplaced(services, tenant.key);
    return requireTenant(registry, id);
  };
  if (!(connectionString ?? database ?? modules)) return save(await requireTenant(registry, id));
  return holdTenantLock(registry, id, async () => {
    try {
      if (connectionString ?? database)
        await changeAddress(services, await requireTenant(registry, id), patch, trusted);
      if (modules) {
        const tenant = await requireTenant(registry, id);
        const { metadata = tenant.metadata } = patch;
        await seedTenant(services, { ...tenant, modules, metadata });
      }
    } catch (error) {
      throw provisioningFailed(id, error);
    }
    return save(await requireTenant(registry, id));
  });
}

/**
 * Changes the tenant's connection string or database. The new address is checked before it is
 * stored, so that a typo cannot cut the tenant off from its data.
 */
async function changeAddress(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules' | 'log'>,
  { id, key, placements: { main } }: TenantRecord,
  { connectionString, database }: TenantPatch,
  trusted: boolean,
): Promise<void> {
  const { owner, registry } = services;
  if (main.created || main.mode === 'shared' || !!connectionString !== !!main.connection) {
    const field = connectionString ? 'connectionString' : 'database';
    throw new LeaseholdError(
      'CONFLICT',
      `Tenant ${id} was not registered with a ${field}. Move it instead.`,
    );
  }
  const change: Partial<Placement> = connectionString
    ? { connection: owner.addresses.seal(main.id, connectionString), trusted }
    : { database };
  const next = { ...main, ...change };
  if (!main.managed) change.location = await locateUnmanaged(services, next);
  else if (await owner.withDatabase(next, (client) => isResident(client, next, key)))
    await migratePlacement(services, next);
  else
    throw new LeaseholdError('CONFLICT', `That database does not hold the data of tenant ${id}.`);
  await registry.placements.update(main.id, change);
}
