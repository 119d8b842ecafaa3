import type { Placement } from '../../../registry/records.ts';
import { detailsOf, withCatalog, writeMissingDetails } from '../../../storage/catalog/residents.ts';
import type { Runtime } from '../../../runtime.ts';

/** Lets a placement say who its tenants are. The first release wrote down only their keys. */
export async function describeResidents(runtime: Runtime, placement: Placement): Promise<void> {
  const tenants = await runtime.registry.registeredIn(placement.id);
  const all = tenants.map((tenant) => ({ key: tenant.key, ...detailsOf(tenant, placement) }));
  await withCatalog(runtime, placement, (client) => writeMissingDetails(client, placement, all));
}
