import { LeaseholdError } from '../../../errors.ts';
import { SERVER_IS_READ_ONLY } from '../../../postgres/read-only-server.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../../registry/records.ts';
import { closeCopy } from '../../../storage/catalog/close-copy.ts';
import { copiesIn, type TenantCopy } from '../../../storage/catalog/copies-in.ts';
import {
  isServingCopy,
  isCompleteCopy,
  type ResidentRecord,
} from '../../../storage/catalog/resident-record.ts';
import { withCatalog } from '../../../storage/catalog/upgrade-catalog.ts';
import type { OwnerConnections } from '../../../storage/owner-connections.ts';
import type { FleetServices } from '../../services.ts';
import { locateTenant } from './locate-tenant.ts';
import { reviveTenant } from './revive-tenant.ts';

/**
 * Makes the tenant `id` serve from a copy of its main store, and from the other stores that belong
 * with that copy. `known` holds the tenant's fields from the registry or an archive, if there are
 * any. The caller holds the lock of `id`.
 */
export async function attachCopy(
  services: FleetServices,
  id: string,
  { key, details, placement }: TenantCopy,
  known: Partial<TenantRecord> | undefined,
): Promise<TenantRecord> {
  // A tenant's stores are closed together, so accept those that are serving, or that were closed
  // for the same reason as this copy.
  const accepts = (other: ResidentRecord): boolean =>
    (isCompleteCopy(other) && other.details?.closed === details?.closed) || isServingCopy(other);
  const placements = await locateTenant(
    services,
    { key, id, placements: known?.placements },
    { chosen: placement, accepts },
  );
  if (!placements) {
    const message = `That is the private database of the module ${placement.store}. Name the tenant's main storage.`;
    throw new LeaseholdError('CONFLICT', message);
  }
  const { name = details?.name ?? id, modules = details?.modules ?? [], limits = {} } = known ?? {};
  const aliases = known?.id === id ? (known.aliases ?? []) : [];
  const tenant = await reviveTenant(services, {
    key,
    id,
    adoptedKey: known?.adoptedKey ?? details?.adopted_key ?? null,
    name,
    aliases,
    limits,
    modules,
    metadata: known?.metadata ?? {},
    placements,
  });
  if (known?.placements && isRegistered(known as TenantRecord)) {
    for (const former of Object.values(known.placements))
      await closeFormer(services, tenant, former);
  }
  return tenant;
}

/**
 * Closes the copy that the tenant used before, so that an instance with a stale cache cannot write
 * to it. Its data is kept.
 */
async function closeFormer(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  tenant: TenantRecord,
  former: Placement,
): Promise<void> {
  const { key } = tenant;
  const current = tenant.placements[former.store] as Placement;
  if (!former.managed || former.id === current.id) return;
  const identityOf = (placement: Placement): Promise<string | undefined> =>
    withCatalog(services.owner, placement, async (client) => {
      const [copy] = await copiesIn(services, client, placement, {
        key,
        schema: placement.schema ?? '',
      });
      return copy?.identity;
    });
  // A copy that is unreachable or read-only is skipped, since no instance can write to it either.
  if (!(await acceptsWrites(services.owner, former))) return;
  const formerIdentity = await identityOf(former).catch(() => undefined);
  if (formerIdentity === undefined || formerIdentity === (await identityOf(current))) return;
  await closeCopy(services.owner, tenant, former, 'superseded');
}

const acceptsWrites = (owner: OwnerConnections, placement: Placement): Promise<boolean> =>
  owner
    .withDatabase(placement, (client) => client.query(`select where not ${SERVER_IS_READ_ONLY}`))
    .then(
      ({ rowCount }) => !!rowCount,
      () => false,
    );
