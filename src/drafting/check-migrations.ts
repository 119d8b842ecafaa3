import { checkOrmOptions, type OrmOptions } from '../config/orm-options.ts';
import { LeaseholdError } from '../errors.ts';
import { checkModules } from '../modules/check-modules.ts';
import type { Module } from '../modules/define-module.ts';
import { loadModules } from '../modules/load-modules.ts';
import { isManaged, ModuleSet, storeOf } from '../modules/module-set.ts';
import { checkUpgrades } from './check-upgrades.ts';
import { diffModule } from './diff-module.ts';
import { findUnusableIndexes } from './find-unusable-indexes.ts';
import { replayMigrations, type ReplayResult } from './replay-migrations.ts';
import { withScratchDatabase, withScratchServer, type ScratchOptions } from './scratch-database.ts';

/**
 * Where `checkMigrations` finds the modules, and on which server it runs their migrations.
 *
 * ```ts
 * import { checkMigrations, type CheckMigrationsOptions } from 'leasehold/testing';
 *
 * const options: CheckMigrationsOptions = {
 *   baseDir: import.meta.dirname,
 *   url: 'postgres://owner@localhost/postgres',
 * };
 * await checkMigrations(['./notes.ts'], options);
 * ```
 */
export interface CheckMigrationsOptions extends ScratchOptions {
  /** The folder that relative module paths are resolved against. Default: the working folder. */
  baseDir?: string | undefined;
  /** The application's `orm` setting, whose naming strategy decides the tables' names. */
  orm?: OrmOptions | undefined;
  /** Called for each table with an index that requests cannot use. That is not drift. */
  onWarning?: ((message: string) => void) | undefined;
}

/**
 * A module whose migrations do not produce the tables that its entities describe.
 *
 * ```ts
 * import { checkMigrations, type Drift } from 'leasehold/testing';
 *
 * const drifts: Drift[] = await checkMigrations(['./notes.ts']);
 * for (const { module, sql } of drifts) console.log(`${module} needs a migration:\n${sql}`);
 * ```
 */
export interface Drift {
  module: string;
  /** The SQL that would make the tables match the entities. */
  sql: string;
}

/** A list of modules, in any form that the `modules` setting accepts. */
export type ModuleList = readonly (string | Module | readonly Module[])[];

/**
 * Runs the modules' migrations on a throw-away database, and compares the tables with the entities.
 * Returns an empty list when they agree.
 *
 * ```ts
 * import assert from 'node:assert/strict';
 * import { checkMigrations } from 'leasehold/testing';
 *
 * assert.deepEqual(await checkMigrations(['./notes.ts']), []);
 * ```
 *
 * @throws If a migration fails for a new tenant or for one that is behind, or leaves tables that a
 * placement would refuse.
 */
export async function checkMigrations(
  list: ModuleList,
  options: CheckMigrationsOptions = {},
): Promise<Drift[]> {
  const modules = await loadModuleSet(list, options);
  return withScratchServer(options, async (url) => {
    const managed = modules.all.filter(isManaged);
    const { drifts, replays, warnings } = await findDrift(url, modules, managed);
    for (const warning of warnings) options.onWarning?.(warning);
    // Drift is reported first, because the migration that fixes it may also fix the refused tables.
    if (drifts.length > 0) return drifts;
    const refusals = [...replays.values()].flatMap(({ refusal }) => refusal ?? []);
    if (refusals.length > 0) throw new LeaseholdError('CONFIG_INVALID', refusals.join(' '));
    for (const [store, { extendingEnums }] of replays)
      await checkUpgrades(url, modules, store, extendingEnums);
    return [];
  });
}

export async function loadModuleSet(
  list: ModuleList,
  { baseDir = process.cwd(), orm = {} }: CheckMigrationsOptions,
): Promise<ModuleSet> {
  const options = checkOrmOptions(orm, (path, message) => {
    throw new LeaseholdError('CONFIG_INVALID', `${path.join('.')} ${message}.`);
  });
  return new ModuleSet(checkModules(await loadModules(list, baseDir)), options);
}

/**
 * Replays the migrations on the server of `url`, and returns the drift of the `chosen` modules,
 * the result of each store's replay, and warnings about indexes.
 */
export async function findDrift(
  url: string,
  modules: ModuleSet,
  chosen: readonly Module[],
): Promise<{ drifts: Drift[]; replays: Map<string, ReplayResult>; warnings: string[] }> {
  const warnings: string[] = [];
  const drifts: Drift[] = [];
  const replays = new Map<string, ReplayResult>();
  for (const store of new Set(chosen.map(storeOf))) {
    await withScratchDatabase(url, async (scratch) => {
      const replay = await replayMigrations(scratch, modules, store);
      replays.set(store, replay);
      warnings.push(...(await findUnusableIndexes(scratch.client)));
      for (const module of chosen.filter((module) => storeOf(module) === store)) {
        const sql = await diffModule(scratch.client, modules, module, replay);
        if (sql) drifts.push({ module: module.name, sql });
      }
    });
  }
  return { drifts, replays, warnings };
}
