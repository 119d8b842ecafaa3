import type { Module } from '../modules/define-module.ts';
import { isManaged, usesMainTables } from '../modules/module-traits.ts';
import type { TenantRecord } from '../registry/records.ts';

/** Whether the tenant has the module. One that is not optional is on for every tenant. */
export const isSwitchedOn = (module: Module, { modules }: Pick<TenantRecord, 'modules'>): boolean =>
  !module.optional || modules.includes(module.name);

/**
 * Whether the module can serve a tenant with that main placement. An adopting module needs the
 * tenant's key, and an unmanaged one an unmanaged placement. A managed module needs a managed one,
 * unless it keeps no tables there.
 */
export function supportsPlacement(module: Module, tenant: TenantRecord): boolean {
  const { managed } = tenant.placements.main;
  if (module.adopts) return !!tenant.adoptedKey;
  return isManaged(module) ? managed || !usesMainTables(module) : !managed;
}
