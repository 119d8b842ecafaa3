import type { Module } from '../modules/define-module.ts';
import { isManaged } from '../modules/module-traits.ts';
import type { TenantRecord } from '../registry/records.ts';

export const isSwitchedOn = (module: Module, { modules }: Pick<TenantRecord, 'modules'>): boolean =>
  !module.optional || modules.includes(module.name);

/** Whether the module's tables can be where the tenant lives. A module without tables fits all. */
export function supportsPlacement(module: Module, { placements }: TenantRecord): boolean {
  if (!isManaged(module)) return !placements.main.managed;
  const hasTables = !!(module.entities?.length || module.migrations?.length || module.seed);
  return placements.main.managed || !!module.privateDatabase || !hasTables;
}
