import type { ModuleSet } from '../../modules/module-set.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { isOutdated } from '../../storage/migrate/migrate-placement.ts';
import type { FleetServices } from '../services.ts';
import { missingStores } from '../tenants/add-stores.ts';
import { pendingSeeds } from '../tenants/seed-tenant.ts';

/** What is migrated in one go: a shared placement, or all that is one tenant's own. */
export interface MigrationUnit {
  /** A placement's id or a tenant's key. */
  key: string;
  /** A tenant's id, or words for a shared placement. */
  name: string;
  shared: Placement | undefined;
  /** The ids of the tenants that wait for it. */
  tenants: string[];
  /** The keys of the shared targets that must come first. */
  after: string[];
  steps: string[];
}

export interface MigrationPlan {
  tenants: number;
  /** Shared placements come first. */
  units: MigrationUnit[];
}

/** What the fleet lacks of this instance's modules, from the registry alone. */
export async function planMigration(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  repair = false,
): Promise<MigrationPlan> {
  const shared = new Map<string, MigrationUnit>();
  const own: MigrationUnit[] = [];
  let tenants = 0;
  const sharedUnitOf = (placement: Placement): MigrationUnit => {
    const { id: key, server, store } = placement;
    const name = `shared tables of ${server}${store === 'main' ? '' : ` for ${store}`}`;
    const unit = shared.get(key) ?? {
      ...{ key, name, shared: placement, tenants: [], after: [] },
      steps: pendingSteps(services, placement, repair),
    };
    shared.set(key, unit);
    return unit;
  };
  // One without residents is still where the next shared tenant goes.
  for (const placement of await services.registry.placements.shared()) {
    const configured = services.owner.addresses.serverNames.includes(placement.server ?? '');
    if (configured && placement.login && isMigratable(services.modules, placement))
      sharedUnitOf(placement);
  }
  for await (const tenant of services.registry.tenants.all()) {
    tenants++;
    const sharedUnits = Object.values(tenant.placements)
      .filter(
        (placement) => placement.mode === 'shared' && isMigratable(services.modules, placement),
      )
      .map(sharedUnitOf)
      .filter(({ steps }) => steps.length > 0);
    for (const unit of sharedUnits) unit.tenants.push(tenant.id);
    const steps = [
      ...ownPlacements(services.modules, tenant).flatMap((placement) =>
        pendingSteps(services, placement, repair),
      ),
      ...missingStores(services.modules, tenant).map((store) => `database of ${store}`),
      ...pendingSeeds(services.modules, tenant).map(({ name }) => `seed of ${name}`),
    ];
    if (steps.length === 0) continue;
    const { key, id } = tenant;
    const after = sharedUnits.map((unit) => unit.key);
    own.push({ key, name: id, shared: undefined, tenants: [id], after, steps });
  }
  const behind = [...shared.values()].filter(({ steps }) => steps.length > 0);
  return { tenants, units: [...behind, ...own] };
}

export const ownPlacements = (modules: ModuleSet, { placements }: TenantRecord): Placement[] =>
  Object.values(placements).filter((p) => p.mode !== 'shared' && isMigratable(modules, p));

/** The private database of a module that is no longer loaded is left as it is. */
const isMigratable = (modules: ModuleSet, { managed, store }: Placement): boolean =>
  managed && modules.stores.includes(store);

function pendingSteps(
  services: Pick<FleetServices, 'owner' | 'modules'>,
  placement: Placement,
  repair: boolean,
): string[] {
  const steps = services.modules
    .pending(placement.store, placement.migrations)
    .map(({ module, migration }) => `${module.name}/${migration.name}`);
  try {
    return steps.length === 0 && (repair || isOutdated(services, placement)) ? ['grants'] : steps;
  } catch {
    // Its address cannot be worked out here. Trying it reports why, and holds up nobody else.
    return ['grants'];
  }
}

export interface MigrationStatus {
  tenants: number;
  /** How many tenants wait for something. */
  behind: number;
  /** Each step that is due, with the number of tenants that wait for it. */
  pending: { step: string; tenants: number }[];
}

export function migrationStatus({ tenants, units: targets }: MigrationPlan): MigrationStatus {
  const counts = new Map<string, number>();
  for (const unit of targets) {
    for (const step of new Set(unit.steps))
      counts.set(step, (counts.get(step) ?? 0) + unit.tenants.length);
  }
  return {
    tenants,
    behind: new Set(targets.flatMap((unit) => unit.tenants)).size,
    pending: [...counts].map(([step, tenants]) => ({ step, tenants })),
  };
}
