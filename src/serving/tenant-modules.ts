import type { Module } from '../modules/define-module.ts';
import { isManaged } from '../modules/module-traits.ts';
import type { TenantRecord } from '../registry/records.ts';

/** Whether the tenant has the module. One that is not optional is on for every tenant. */
export const isSwitchedOn = (module: Module, { modules }: Pick<TenantRecord, 'modules'>): boolean =>
  !module.optional || modules.includes(module.name);

/**
 * Whether the module can serve a tenant with that main placement. An unmanaged module needs an
 * unmanaged placement. A managed module needs a managed one, unless it keeps no tables there.
 */
export function supportsPlacement(module: Module, { placements }: TenantRecord): boolean {
  if (!isManaged(module)) return !placements.main.managed;
  const hasTables = !!(module.entities?.length || module.migrations?.length || module.seed);
  return placements.main.managed || !!module.privateDatabase || !hasTables;
}
