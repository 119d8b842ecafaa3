import { v7 as uuidv7 } from 'uuid';
import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import { isManaged, kindOf, usesMainTables } from '../../modules/module-traits.ts';
import type { NewTenant } from '../../registry/tenant-store.ts';
import { isSwitchedOn } from '../../serving/tenant-modules.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import { serverForKey } from '../adoption/resolve-key.ts';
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
  const unmanaged =
    input.key === undefined && used.find((module) => kindOf(module) === 'unmanaged');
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
  const adopting = used.find(({ adopts }) => adopts);
  if (adopting && input.key === undefined && !unmanaged && !used.some(usesMainTables)) {
    const message = `key is required: the module ${adopting.name} adopts tables, and needs the tenant's value in them.`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  const server = input.key === undefined ? input.server : serverForKey(services, input);
  const destination = { ...input, server, trusted, managed: !(unmanaged && namesStorage) };
  const placements = services.modules.stores.map((store) =>
    planPlacement(services.owner.addresses, id, store, destination),
  );
  // Resolving each address checks it against the allowed hosts, before anything is stored.
  for (const placement of placements) services.owner.addresses.owner(placement);
  const byStore = Object.fromEntries(placements.map((placement) => [placement.store, placement]));
  return {
    key: uuidv7(),
    id,
    adoptedKey: input.key ?? null,
    name,
    aliases,
    limits,
    modules,
    metadata,
    placements: byStore as NewTenant['placements'],
  };
}
