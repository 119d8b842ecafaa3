import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { LeaseholdConfig } from './config.ts';

export const isPem = (text: string): boolean => text.includes('-----BEGIN');

/** Makes the paths in `config` absolute, in place. Package names and PEM text are not changed. */
export function resolvePaths(config: Partial<LeaseholdConfig>, baseDir: string): void {
  if (config.tenantsFile) config.tenantsFile = resolve(baseDir, config.tenantsFile);
  if (config.modules) {
    config.modules = config.modules.map((entry) =>
      typeof entry === 'string' ? resolveModule(entry, baseDir) : entry,
    );
  }
  for (const section of [config.connections, ...Object.values(config.servers ?? {})]) {
    if (section?.ca && !isPem(section.ca)) section.ca = resolve(baseDir, section.ca);
  }
}

function resolveModule(entry: string, baseDir: string): string {
  const path = resolve(baseDir, entry);
  // "notes.js" could be a package name, so it counts as a path only if that file exists.
  return entry.startsWith('.') || (/\.[cm]?[jt]s$/.test(entry) && existsSync(path)) ? path : entry;
}
