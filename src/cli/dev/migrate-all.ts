import { isOutdated, migratePlacement } from '../../fleet/migrate-placement.ts';
import type { Runtime } from '../../fleet/runtime.ts';

export async function migrateAll(runtime: Runtime): Promise<void> {
  const tenants = await runtime.registry.select(`t.status in ('active', 'suspended')`);
  const placements = tenants.flatMap((tenant) => Object.values(tenant.placements));
  for (const placement of new Map(placements.map((one) => [one.id, one])).values()) {
    if (isOutdated(runtime, placement)) await migratePlacement(runtime, placement);
  }
}
