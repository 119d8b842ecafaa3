import { parseTenantInput } from '../../config/parse-tenant.ts';
import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import type { ModuleSet } from '../../modules/module-set.ts';
import type { ArchivedStore, Manifest } from './manifest.ts';

/** Returns the tenant that an import would register, or throws if the import cannot start. */
export function planImport(
  loaded: ModuleSet,
  manifest: Manifest,
  overrides: Partial<TenantInput>,
): TenantInput {
  for (const store of manifest.stores) checkStore(loaded, store);
  const { id, name, mode, aliases, limits, modules, metadata } = manifest.tenant;
  const stated = Object.entries(overrides).filter(([, value]) => value !== undefined);
  return parseTenantInput({
    id,
    name,
    limits,
    modules,
    metadata,
    // A copy under a new id must not take the original's aliases.
    ...((overrides.id ?? id) === id && { aliases }),
    ...(!(overrides.database ?? overrides.schema ?? overrides.connectionString) && { mode }),
    ...Object.fromEntries(stated),
  });
}

/**
 * Throws if the store has rows of a private database, or a migration, that this instance does not
 * know.
 */
function checkStore(modules: ModuleSet, { name, migrations, tables }: ArchivedStore): void {
  const refuse = (what: string): LeaseholdError =>
    new LeaseholdError('CONFLICT', `The archive has ${what}, which this instance does not know.`);
  if (!modules.stores.includes(name)) {
    if (tables.some(({ rows }) => rows > 0)) throw refuse(`the database of the module ${name}`);
    return;
  }
  for (const module of modules.managedIn(name)) {
    const had = Object.hasOwn(migrations, module.name) ? migrations[module.name] : [];
    const unknown = had?.find((step) => !module.migrations?.some(({ name }) => name === step));
    if (unknown !== undefined) throw refuse(`had the migration ${module.name}/${unknown}`);
  }
}
