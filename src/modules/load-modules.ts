import { existsSync, readdirSync, statSync } from 'node:fs';
import { createRequire, registerHooks } from 'node:module';
import { isAbsolute, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { LeaseholdError, messageOf } from '../errors.ts';

const SCRIPT = /\.[cm]?[jt]s$/;
const NOT_A_MODULE = /^[._]|^node_modules$|\.(d|test|spec)\.[cm]?[jt]s$/;
const INDEXES = ['index.js', 'index.mjs', 'index.cjs', 'index.ts', 'index.mts'];

/** Imports what the `modules` setting names. `checkModules` validates the result. */
export async function loadModules(
  entries: readonly unknown[],
  baseDir: string,
): Promise<unknown[]> {
  const modules: unknown[] = [];
  for (const entry of entries) {
    if (typeof entry !== 'string') {
      modules.push(entry);
      continue;
    }
    const urls = await namingFailures(entry, () => locate(entry, baseDir));
    for (const url of urls) {
      const name = url.startsWith('file:') ? fileURLToPath(url) : url;
      modules.push(await namingFailures(name, () => importDefault(url)));
    }
  }
  return modules.flat();
}

/** Runs `load`, and adds the module's name to any error. */
async function namingFailures<T>(name: string, load: () => T | Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    const message = `The module ${name} cannot be loaded: ${messageOf(cause)}`;
    throw new LeaseholdError('CONFIG_INVALID', message, { cause });
  }
}

async function importDefault(url: string): Promise<unknown> {
  const { default: exported } = (await import(url)) as { default?: unknown };
  if (exported) return exported;
  throw new Error('it has no default export');
}

/** The URLs to import for one name in the setting: a package, a file or a folder of modules. */
function locate(name: string, baseDir: string): string[] {
  if (name.startsWith('leasehold/')) return [name];
  if (!isAbsolute(name) && !name.startsWith('.')) return [resolvePackage(name, baseDir)];
  const path = resolve(baseDir, name);
  if (!existsSync(path)) throw new Error('there is no such file or folder');
  const single = mainFileOf(path);
  const files = single ? [single] : moduleFilesIn(path);
  return files.map((file) => pathToFileURL(file).href);
}

/** For a file, its path. For a folder, its index or its package's main file, if it has one. */
function mainFileOf(path: string): string | undefined {
  if (!statSync(path).isDirectory()) return path;
  const index = INDEXES.map((name) => join(path, name)).find((file) => existsSync(file));
  if (index || !existsSync(join(path, 'package.json'))) return index;
  const require = createRequire(join(path, 'package.json'));
  const { name, main, exports } = require('./package.json') as Record<string, string | undefined>;
  if (name && exports) return fileURLToPath(resolvePackage(name, path));
  return main && require.resolve(resolve(path, main));
}

function moduleFilesIn(folder: string): string[] {
  const files = readdirSync(folder)
    .filter((name) => !NOT_A_MODULE.test(name))
    .sort()
    .flatMap((name) => mainFileOf(join(folder, name)) ?? [])
    .filter((file) => SCRIPT.test(file));
  if (files.length === 0) throw new Error('the folder holds no module');
  return files;
}

/**
 * Resolves a package as an `import` in that folder would. `import.meta.resolve` always starts from
 * this file, so a temporary hook replaces the parent URL.
 */
function resolvePackage(name: string, folder: string): string {
  const parentURL = pathToFileURL(join(folder, 'package.json')).href;
  const hooks = registerHooks({
    resolve: (specifier, context, next) => next(specifier, { ...context, parentURL }),
  });
  try {
    return import.meta.resolve(name);
  } finally {
    hooks.deregister();
  }
}
