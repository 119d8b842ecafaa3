import { maskIfSecret } from '../../config/connection/holds-password.ts';
import type { TenantPatch } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import { connectionPurpose } from '../../serving/addresses.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../registry/records.ts';
import { seedTenant } from './complete-tenant.ts';
import { holdTenant } from '../exclusion.ts';
import { locateUnmanaged } from '../../storage/locate-unmanaged.ts';
import { migratePlacement } from '../../storage/migrate/migrate-placement.ts';
import { withOwner } from '../../storage/owner-connections.ts';
import { closeReplaced } from './recovery/close-replaced.ts';
import { checkOptionalModules, provisioningFailed } from './register-tenant.ts';
import type { Runtime } from '../../runtime.ts';

export const noSuchTenant = (id: string): LeaseholdError =>
  new LeaseholdError('NOT_FOUND', `No tenant has the id "${maskIfSecret(id)}".`);

/** The active or suspended tenant with that id or alias, straight from the registry. */
export async function requireTenant({ registry }: Runtime, name: string): Promise<TenantRecord> {
  const tenant = await registry.byName(name);
  if (tenant && isRegistered(tenant)) return tenant;
  throw noSuchTenant(name);
}

/**
 * Applies a patch. Names, limits and suspension take effect at once, even during a move; a change
 * of storage or modules is refused while the tenant has an open operation.
 */
export async function changeTenant(
  runtime: Runtime,
  name: string,
  patch: TenantPatch,
  { trusted }: { trusted: boolean },
): Promise<TenantRecord> {
  const { id } = await requireTenant(runtime, name);
  const { connectionString, database, modules, ...change } = patch;
  checkOptionalModules(runtime, modules ?? []);
  const store = async (tenant: TenantRecord): Promise<TenantRecord> => {
    await runtime.registry.update(tenant, { ...change, modules });
    if (change.aliases) await closeReplaced(runtime, tenant.key);
    return requireTenant(runtime, id);
  };
  if (!(connectionString ?? database ?? modules)) return store(await requireTenant(runtime, id));
  return holdTenant(runtime, id, async () => {
    try {
      if (connectionString ?? database)
        await repoint(runtime, await requireTenant(runtime, id), patch, trusted);
      if (modules) await seedTenant(runtime, { ...(await requireTenant(runtime, id)), modules });
    } catch (error) {
      throw provisioningFailed(id, error);
    }
    return store(await requireTenant(runtime, id));
  });
}

/** Tries the new address before it is stored, so that a slip cannot cut a tenant off. */
async function repoint(
  runtime: Runtime,
  { id, key, placements: { main } }: TenantRecord,
  { connectionString, database }: TenantPatch,
  trusted: boolean,
): Promise<void> {
  if (main.created || main.mode === 'shared' || !!connectionString !== !!main.connection) {
    const field = connectionString ? 'connectionString' : 'database';
    throw new LeaseholdError(
      'CONFLICT',
      `Tenant ${id} was not registered with a ${field}. Move it instead.`,
    );
  }
  const change: Partial<Placement> = connectionString
    ? { connection: runtime.secrets.seal(connectionString, connectionPurpose(main.id)), trusted }
    : { database };
  const next = { ...main, ...change };
  if (!main.managed) change.location = await locateUnmanaged(runtime, next);
  else if (await livesIn(runtime, next, key)) await migratePlacement(runtime, next);
  else
    throw new LeaseholdError('CONFLICT', `That database does not hold the data of tenant ${id}.`);
  await runtime.registry.updatePlacement(main.id, change);
}

function livesIn(runtime: Runtime, placement: Placement, key: string): Promise<boolean> {
  const text = 'select from leasehold_catalog.residents where tenant = $1 and schema = $2';
  return withOwner(runtime, placement, async (client) => {
    const found = await client.query(text, [key, placement.schema]).catch(() => undefined);
    return !!found?.rowCount;
  });
}
