import type { History, ModuleSet } from '../../modules/module-set.ts';

/** The modules, as if they had only the migrations of that history. */
export function modulesAsOf(modules: ModuleSet, then: History): ModuleSet {
  const pending: ModuleSet['pending'] = (store, history) => {
    const later = new Set(modules.pending(store, then).map(({ migration }) => migration));
    return modules.pending(store, history).filter(({ migration }) => !later.has(migration));
  };
  return new Proxy(modules, {
    get(target, property: keyof ModuleSet): unknown {
      const value = property === 'pending' ? pending : Reflect.get(target, property);
      return typeof value === 'function' ? value.bind(target) : value;
    },
  });
}
