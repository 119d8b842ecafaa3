import { LeaseholdError } from '../../errors.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { residentOf } from '../../storage/copy/copy-session.ts';
import { inTransaction, withOwner } from '../../storage/owner-connections.ts';
import { fence } from '../../storage/remove/remove-storage.ts';
import { withCatalog } from '../../storage/catalog/residents.ts';
import type { Runtime } from '../../runtime.ts';

/*
 * A registration is either activated or withdrawn, never both. The tenant's lock cannot promise
 * that: its holder may lose it at any moment, and an activation may commit after it has timed out.
 * So both steps lock the tenant's row, and a withdrawal takes the names that an activation needs.
 *
 * The registry can be restored to a time before either. So the storage settles it first, in the same
 * way: it is opened before an activation, and closed before a withdrawal.
 */

const takenOver = (): LeaseholdError =>
  new LeaseholdError('CONFLICT', 'Other work has taken over the registration.');

function managedPlacements({ placements }: TenantRecord): Placement[] {
  const { main, ...others } = placements;
  return [
    main,
    ...Object.keys(others)
      .toSorted()
      .map((store) => others[store] as Placement),
  ].filter(({ managed }) => managed);
}

/** The placement that is opened or closed first, and so speaks for all of the tenant's. */
export const decidingPlacement = (tenant: TenantRecord): Placement | undefined =>
  managedPlacements(tenant)[0];

/** Notes in the storage that the tenant may have served, so that only a purge or a move removes it. */
export async function openStorage(runtime: Runtime, tenant: TenantRecord): Promise<void> {
  for (const placement of managedPlacements(tenant)) {
    const { resident } = residentOf(placement, tenant.key);
    await withOwner(runtime, placement, (client) =>
      inTransaction(client, async () => {
        const { rowCount } = await client.query(
          `select from leasehold_catalog.residents where ${resident} and state = 'active' for share`,
        );
        if (!rowCount) throw takenOver();
        await client.query(
          `update leasehold_catalog.resident_details set unserved = false where ${resident}`,
        );
      }),
    );
  }
}

/** True if the storage says that the tenant never served. It then never will. */
export async function closeStorage(runtime: Runtime, tenant: TenantRecord): Promise<boolean> {
  const placement = decidingPlacement(tenant);
  if (!placement) return false;
  const closed = await withCatalog(runtime, placement, (client) =>
    fence(client, placement, tenant.key, { because: 'unserved' }),
  );
  return closed ?? false;
}

/** Lets a `provisioning` tenant serve, unless its registration was withdrawn. */
export async function activate({ control, registry }: Runtime, key: string): Promise<void> {
  await control.transaction(async (db) => {
    await db.query(
      `update leasehold.tenants set status = 'active' where key = $1 and status = 'provisioning'`,
      [key],
    );
    const names = await db.query('select from leasehold.names where tenant = $1', [key]);
    if (names.length === 0) throw takenOver();
  });
  registry.emit('change', `tenant:${key}`);
}

/** True if the registry has the tenant as `provisioning`. It can then no longer be activated. */
export async function withdraw({ control }: Runtime, key: string): Promise<boolean> {
  const unborn = await control.query(
    `with unborn as (
       select key from leasehold.tenants where key = $1 and status = 'provisioning' for update
     ), unnamed as (delete from leasehold.names where tenant in (table unborn))
     table unborn`,
    [key],
  );
  return unborn.length > 0;
}
