import { messageOf } from '../../../errors.ts';
import type { Placement, TenantRecord } from '../../../registry/records.ts';
import type { RevivedTenant } from '../../../registry/registry.ts';
import { locateUnmanaged } from '../../../storage/locate-unmanaged.ts';
import { migrateTenant } from '../../migrations/migrate-unit.ts';
import { readMirror } from '../../../storage/catalog/placement-history.ts';
import {
  detailsOf,
  residencyIn,
  withCatalog,
  writeDetails,
} from '../../../storage/catalog/residents.ts';
import type { Runtime } from '../../../runtime.ts';
import { reopenCopy } from '../../../storage/catalog/close-copy.ts';
import { closeReplaced } from './close-replaced.ts';

/**
 * Makes the registry serve a tenant from placements that hold its data, and brings those up to date.
 * The caller holds the tenant's lock. A failed migration is only logged: the data is back all the same.
 */
export async function reviveTenant(runtime: Runtime, tenant: RevivedTenant): Promise<TenantRecord> {
  const { registry, log } = runtime;
  const now = await registry.now();
  const placements: Placement[] = [];
  for (const placement of tenant.placements) {
    const learned = placement.managed
      ? await markRevived(runtime, tenant, placement, now)
      : { location: await locateUnmanaged(runtime, placement) };
    placements.push({ ...placement, ...learned });
  }
  await registry.revive({ ...tenant, placements });
  await closeReplaced(runtime, tenant.key);
  // Only now: `closeReplaced` may close it for as long as the registry has the tenant as deleted.
  for (const placement of placements) await reopenCopy(runtime, tenant.key, placement);
  await migrateTenant(runtime, tenant.key, {}).catch((error: unknown) => {
    const fields = { tenant: tenant.id, cause: messageOf(error) };
    log.warn(fields, 'a tenant is back, and could not be migrated. Run `leasehold migrate`');
  });
  return (await registry.byKey(tenant.key)) as TenantRecord;
}

/** Gives what the registry should mirror of the placement. */
function markRevived(
  runtime: Runtime,
  tenant: RevivedTenant,
  placement: Placement,
  now: string,
): Promise<Partial<Placement> | undefined> {
  return withCatalog(runtime, placement, async (client) => {
    const residency = await residencyIn(client, placement, tenant.key);
    if (!residency) return undefined;
    const { operation = null, move = null } = residency.details ?? {};
    const details = detailsOf(tenant, placement, { operation, move, revived_at: now });
    await writeDetails(client, placement, tenant.key, details);
    return readMirror(client, placement, runtime.addresses.login(placement).user);
  });
}
