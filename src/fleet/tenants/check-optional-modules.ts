import { LeaseholdError } from '../../errors.ts';
import type { ModuleSet } from '../../modules/module-set.ts';

/** Throws unless every name is an optional module, and its optional dependencies are named too. */
export function checkOptionalModules(modules: ModuleSet, names: readonly string[]): void {
  const optional = modules.all.filter((module) => module.optional).map(({ name }) => name);
  for (const { name, dependsOn } of modules.all.filter(({ name }) => names.includes(name))) {
    const lacking = dependsOn?.find((other) => optional.includes(other) && !names.includes(other));
    if (!lacking) continue;
    const message = `modules names "${name}", which needs "${lacking}" too.`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  const unknown = names.find((name) => !optional.includes(name));
  if (unknown === undefined) return;
  const message = `modules names "${unknown}". The optional modules are: ${optional.join(', ') || 'none'}.`;
  throw new LeaseholdError('VALIDATION_FAILED', message);
}
