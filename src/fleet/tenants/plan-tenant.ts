import { v7 as uuidv7 } from 'uuid';
import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import { isManaged } from '../../modules/module-traits.ts';
import type { NewTenant } from '../../registry/tenant-store.ts';
import { isSwitchedOn } from '../../serving/tenant-modules.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import type { FleetServices } from '../services.ts';
import { checkOptionalModules } from './check-optional-modules.ts';

/**
 * Validates a new tenant's fields, and chooses its key and placements. Stores and creates nothing.
 */
export function planTenant(
  services: Pick<FleetServices, 'owner' | 'modules'>,
  input: TenantInput,
  trusted: boolean,
): NewTenant {
  const { id, name = id, aliases = [], limits = {}, modules = [], metadata = {} } = input;
  checkOptionalModules(services.modules, modules);
  const used = services.modules.all.filter((module) => isSwitchedOn(module, { modules }));
  const unmanaged = used.find((module) => !isManaged(module));
  const namesStorage = !!(input.database ?? input.schema ?? input.connectionString);
  const createsMainTables = used.some(
    (m) => isManaged(m) && !m.privateDatabase && m.migrations?.length,
  );
  if (unmanaged && !namesStorage && !createsMainTables) {
    throw new LeaseholdError(
      'VALIDATION_FAILED',
      `mode cannot be ${input.mode ?? 'shared'} without existing storage: the module ${unmanaged.name} is unmanaged. Give a database, schema or connectionString.`,
    );
  }
  const destination = { ...input, trusted, managed: !(unmanaged && namesStorage) };
  const placements = services.modules.stores.map((store) =>
    planPlacement(services.owner.addresses, id, store, destination),
  );
  // Resolving each address checks it against the allowed hosts, before anything is stored.
  for (const placement of placements) services.owner.addresses.owner(placement);
  const byStore = Object.fromEntries(placements.map((placement) => [placement.store, placement]));
  return {
    key: uuidv7(),
    id,
    name,
    aliases,
    limits,
    modules,
    metadata,
    placements: byStore as NewTenant['placements'],
  };
}
