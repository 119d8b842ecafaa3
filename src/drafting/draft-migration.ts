import { LeaseholdError } from '../errors.ts';
import { isManaged } from '../modules/module-set.ts';
import {
  findDrift,
  loadModuleSet,
  type CheckMigrationsOptions,
  type ModuleList,
} from './check-migrations.ts';

export interface MigrationDraft {
  name: string;
  up: string;
}

/**
 * Drafts the module's next migration. Returns undefined if the tables already match the entities.
 */
export async function draftMigration(
  list: ModuleList,
  moduleName: string,
  title: string,
  options: CheckMigrationsOptions = {},
): Promise<MigrationDraft | undefined> {
  if (!/^[a-z0-9][a-z0-9_-]{0,79}$/i.test(title)) {
    const message =
      'The name of a migration is up to 80 letters, digits, - and _, such as add-title.';
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  const modules = await loadModuleSet(list, options);
  const managed = modules.all.filter(isManaged);
  const module = managed.find(({ name }) => name === moduleName);
  if (!module) {
    const known = managed.map(({ name }) => name).join(', ') || 'none';
    const message = `No managed module is named "${moduleName}". There are: ${known}.`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  const [drift] = (await findDrift(modules, [module], options)).drifts;
  const earlier = module.migrations ?? [];
  const last = Math.max(earlier.length, ...earlier.map(({ name }) => parseInt(name) || 0));
  return drift && { name: `${String(last + 1).padStart(3, '0')}-${title}`, up: drift.sql };
}

/**
 * The text of a file that default-exports the draft. It is valid as JavaScript and as TypeScript.
 */
export function migrationSource({ name, up }: MigrationDraft): string {
  const sql = up.replace(/[`\\]|\$\{/g, '\\$&');
  return `export default {\n  name: '${name}',\n  up: \`\n${sql}\n\`,\n};\n`;
}
