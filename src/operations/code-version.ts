import { createHash } from 'node:crypto';
import type { Settings } from '../config/settings.ts';
import type { ModuleSet } from '../modules/module-set.ts';

/** A digest that is the same on all instances that would migrate a placement to the same state. */
export function codeVersion(modules: ModuleSet, settings: Settings): string {
  const code = modules.stores.toSorted().map((store) => [
    store,
    modules
      .managedIn(store)
      .map((m) => [m.name, !!m.seed, m.migrations?.map(({ name }) => name) ?? []])
      .toSorted(),
  ]);
  const logins = Object.entries(settings.servers).map(([name, { request }]) => [
    name,
    request?.user,
  ]);
  const text = JSON.stringify([code, logins.toSorted()]);
  return createHash('sha256').update(text).digest('hex').slice(0, 16);
}
