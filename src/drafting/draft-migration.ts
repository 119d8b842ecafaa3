import { LeaseholdError } from '../errors.ts';
import { isManaged } from '../modules/module-set.ts';
import {
  compare,
  moduleSetOf,
  type CheckMigrationsOptions,
  type ModuleList,
} from './check-migrations.ts';

export interface Draft {
  name: string;
  up: string;
}

/** The module's next migration, or nothing if its entities need none. */
export async function draftMigration(
  list: ModuleList,
  moduleName: string,
  title: string,
  options: CheckMigrationsOptions = {},
): Promise<Draft | undefined> {
  if (!/^[a-z0-9][a-z0-9_-]{0,79}$/i.test(title)) {
    const message =
      'The name of a migration is up to 80 letters, digits, - and _, such as add-title.';
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  const modules = await moduleSetOf(list, options);
  const managed = modules.all.filter(isManaged);
  const module = managed.find(({ name }) => name === moduleName);
  if (!module) {
    const known = managed.map(({ name }) => name).join(', ') || 'none';
    const message = `No managed module is named "${moduleName}". There are: ${known}.`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  const [drift] = (await compare(modules, [module], options)).drifts;
  const earlier = module.migrations ?? [];
  const last = Math.max(earlier.length, ...earlier.map(({ name }) => parseInt(name) || 0));
  return drift && { name: `${String(last + 1).padStart(3, '0')}-${title}`, up: drift.sql };
}

/** A file that default-exports the draft. It is both JavaScript and TypeScript. */
export function sourceOf({ name, up }: Draft): string {
  const sql = up.replace(/[`\\]|\$\{/g, '\\$&');
  return `export default {\n  name: '${name}',\n  up: \`\n${sql}\n\`,\n};\n`;
}
