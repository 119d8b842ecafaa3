import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { LeaseholdConfig } from './config.ts';

export const isPem = (text: string): boolean => text.includes('-----BEGIN');

/** Makes the paths of a configuration absolute, in place. Package names and PEM text stay. */
export function resolvePaths(config: Partial<LeaseholdConfig>, baseDir: string): void {
  if (config.tenantsFile) config.tenantsFile = resolve(baseDir, config.tenantsFile);
  if (config.modules) {
    config.modules = config.modules.map((entry) =>
      typeof entry === 'string' ? resolveModule(entry, baseDir) : entry,
    );
  }
  for (const holder of [config.connections, ...Object.values(config.servers ?? {})]) {
    if (holder?.ca && !isPem(holder.ca)) holder.ca = resolve(baseDir, holder.ca);
  }
}

function resolveModule(entry: string, baseDir: string): string {
  const path = resolve(baseDir, entry);
  // "notes.js" could be a package, so it is a path only if the file is there.
  return entry.startsWith('.') || (/\.[cm]?[jt]s$/.test(entry) && existsSync(path)) ? path : entry;
}
