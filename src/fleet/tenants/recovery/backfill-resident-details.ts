import type { Placement } from '../../../registry/records.ts';
import { detailsOf } from '../../../storage/catalog/resident-record.ts';
import { writeMissingDetails } from '../../../storage/catalog/residents.ts';
import { withCatalog } from '../../../storage/catalog/upgrade-catalog.ts';
import type { FleetServices } from '../../services.ts';

/**
 * Writes the id, name and other details of a placement's tenants into its catalog, where they are
 * missing. Release 0.1.0 stored only their keys.
 */
export async function backfillResidentDetails(
  services: Pick<FleetServices, 'owner' | 'registry'>,
  placement: Placement,
): Promise<void> {
  const tenants = await services.registry.tenants.registeredIn(placement.id);
  const all = tenants.map((tenant) => ({ key: tenant.key, ...detailsOf(tenant, placement) }));
  await withCatalog(services.owner, placement, (client) =>
    writeMissingDetails(client, placement, all),
  );
}
