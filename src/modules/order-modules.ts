import { LeaseholdError } from '../errors.ts';
import type { Module } from './define-module.ts';

/** Sorts each module after those that it depends on, and otherwise keeps the listed order. */
export function orderModules(modules: readonly Module[]): Module[] {
  const byName = new Map(modules.map((module) => [module.name, module]));
  const ordered = new Set<Module>();
  const visit = (module: Module, path: string[]): void => {
    if (ordered.has(module)) return;
    if (path.includes(module.name)) {
      const cycle = [...path.slice(path.indexOf(module.name)), module.name].join(' → ');
      throw new LeaseholdError('CONFIG_INVALID', `Modules depend on each other: ${cycle}.`);
    }
    for (const name of module.dependsOn ?? []) {
      const needed = byName.get(name);
      if (!needed) {
        const message = `The module ${module.name} depends on ${name}, which is not in "modules".`;
        throw new LeaseholdError('CONFIG_INVALID', message);
      }
      if (needed.optional && !module.optional) {
        const message = `The module ${module.name} serves every tenant, so it cannot depend on ${name}, which is optional.`;
        throw new LeaseholdError('CONFIG_INVALID', message);
      }
      visit(needed, [...path, module.name]);
    }
    ordered.add(module);
  };
  for (const module of modules) visit(module, []);
  return [...ordered];
}
