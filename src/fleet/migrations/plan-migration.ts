import type { ModuleSet } from '../../modules/module-set.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { isOutdated } from '../../storage/migrate/migrate-placement.ts';
import type { FleetServices } from '../services.ts';
import { missingStores } from '../tenants/add-stores.ts';
import { pendingSeeds } from '../tenants/seed-tenant.ts';

/**
 * What is migrated under one lock: a shared placement, or everything that belongs to one tenant
 * alone.
 */
export interface MigrationUnit {
  /** A placement's id or a tenant's key. */
  key: string;
  /** Shown in reports: the tenant's id, or a description of the shared tables. */
  name: string;
  /** The shared placement, or undefined for a tenant's unit. */
  shared: Placement | undefined;
  /** The ids of the tenants that are behind until this unit is migrated. */
  tenants: string[];
  /** The keys of the shared units that must be migrated first. */
  after: string[];
  /** What is pending, as shown in reports: migrations, grants, private databases and seeds. */
  steps: string[];
}

export interface MigrationPlan {
  /** How many tenants there are, including those that are up to date. */
  tenants: number;
  /** Shared placements come first. */
  units: MigrationUnit[];
}

/** Lists the units that are behind this instance's modules. Reads only the registry. */
export async function planMigration(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  repair = false,
): Promise<MigrationPlan> {
  const { owner, registry, modules } = services;
  const shared = new Map<string, MigrationUnit>();
  const own: MigrationUnit[] = [];
  let tenants = 0;
  const sharedUnitOf = (placement: Placement): MigrationUnit => {
    const { id: key, server, store } = placement;
    const name = `shared tables of ${server}${store === 'main' ? '' : ` for ${store}`}`;
    const unit = shared.get(key) ?? {
      key,
      name,
      shared: placement,
      tenants: [],
      after: [],
      steps: pendingSteps(services, placement, repair),
    };
    shared.set(key, unit);
    return unit;
  };
  // A shared placement without tenants is migrated too, because the next shared tenant goes there.
  for (const placement of await registry.placements.shared()) {
    const configured = owner.addresses.serverNames.includes(placement.server ?? '');
    if (configured && placement.login && isMigratable(modules, placement)) sharedUnitOf(placement);
  }
  for await (const tenant of registry.tenants.all()) {
    tenants++;
    const sharedUnits = Object.values(tenant.placements)
      .filter((placement) => placement.mode === 'shared' && isMigratable(modules, placement))
      .map(sharedUnitOf)
      .filter(({ steps }) => steps.length > 0);
    for (const unit of sharedUnits) unit.tenants.push(tenant.id);
    const steps = [
      ...ownPlacements(modules, tenant).flatMap((placement) =>
        pendingSteps(services, placement, repair),
      ),
      ...missingStores(modules, tenant).map((store) => `database of ${store}`),
      ...pendingSeeds(modules, tenant).map(({ name }) => `seed of ${name}`),
    ];
    if (steps.length === 0) continue;
    const { key, id } = tenant;
    const after = sharedUnits.map((unit) => unit.key);
    own.push({ key, name: id, shared: undefined, tenants: [id], after, steps });
  }
  const behind = [...shared.values()].filter(({ steps }) => steps.length > 0);
  return { tenants, units: [...behind, ...own] };
}

/** The tenant's placements that are not shared and that this instance can migrate. */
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
    // This instance cannot resolve the placement's address. Planning a step makes the migration
    // report the error for this unit alone.
    return ['grants'];
  }
}

export interface MigrationStatus {
  tenants: number;
  /** How many tenants have at least one pending step. */
  behind: number;
  /** Each pending step, with the number of tenants that need it. */
  pending: { step: string; tenants: number }[];
}

/** Summarizes a plan by step. */
export function migrationStatus({ tenants, units }: MigrationPlan): MigrationStatus {
  const counts = new Map<string, number>();
  for (const unit of units) {
    for (const step of new Set(unit.steps))
      counts.set(step, (counts.get(step) ?? 0) + unit.tenants.length);
  }
  return {
    tenants,
    behind: new Set(units.flatMap((unit) => unit.tenants)).size,
    pending: [...counts].map(([step, tenants]) => ({ step, tenants })),
  };
}
