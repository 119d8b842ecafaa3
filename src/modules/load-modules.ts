import { createRequire } from 'node:module';
import { isAbsolute, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { LeaseholdError, messageOf } from '../errors.ts';

/** Turns the `modules` setting into module objects, which are not checked yet. */
export async function loadModules(
  entries: readonly unknown[],
  baseDir: string,
): Promise<unknown[]> {
  const modules: unknown[] = [];
  for (const entry of entries) {
    modules.push(typeof entry === 'string' ? await importModule(entry, baseDir) : entry);
  }
  return modules.flat();
}

async function importModule(name: string, baseDir: string): Promise<unknown> {
  try {
    const { default: exported } = (await import(locate(name, baseDir))) as { default?: unknown };
    if (exported) return exported;
    throw new Error('it has no default export');
  } catch (cause) {
    const message = `The module ${name} cannot be loaded: ${messageOf(cause)}`;
    throw new LeaseholdError('CONFIG_INVALID', message, { cause });
  }
}

function locate(name: string, baseDir: string): string {
  if (name.startsWith('leasehold/')) return name;
  const path = isAbsolute(name) ? name : createRequire(join(baseDir, 'index.js')).resolve(name);
  return pathToFileURL(path).href;
}
