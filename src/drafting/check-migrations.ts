import { LeaseholdError } from '../errors.ts';
import { checkModules } from '../modules/check-modules.ts';
import type { Module } from '../modules/define-module.ts';
import { loadModules } from '../modules/load-modules.ts';
import { isManaged, ModuleSet, storeOf } from '../modules/module-set.ts';
import { diffModule } from './diff-module.ts';
import { replayMigrations } from './replay-migrations.ts';
import { withScratchDatabase, withScratchServer, type ScratchOptions } from './scratch-database.ts';

export interface CheckMigrationsOptions extends ScratchOptions {
  /** Where relative paths of modules start. Default: the working folder. */
  baseDir?: string | undefined;
}

/** A module whose migrations do not give the tables that its entities describe. */
export interface Drift {
  module: string;
  /** What a next migration would have to run. */
  sql: string;
}

/** Modules as the `modules` setting takes them. */
export type ModuleList = readonly (string | Module | readonly Module[])[];

/**
 * Runs the modules' migrations on a throw-away database, and compares the tables with the entities.
 * It gives an empty list when they agree.
 *
 * ```ts
 * assert.deepEqual(await checkMigrations([notes]), []);
 * ```
 *
 * @throws If a migration fails, or leaves tables that a placement would refuse.
 */
export async function checkMigrations(
  list: ModuleList,
  options: CheckMigrationsOptions = {},
): Promise<Drift[]> {
  const modules = await moduleSetOf(list, options);
  const { drifts, refusals } = await compare(modules, modules.all.filter(isManaged), options);
  // The migration that ends a drift may end these too.
  if (drifts.length > 0 || refusals.length === 0) return drifts;
  throw new LeaseholdError('CONFIG_INVALID', refusals.join(' '));
}

export async function moduleSetOf(
  list: ModuleList,
  { baseDir = process.cwd() }: CheckMigrationsOptions,
): Promise<ModuleSet> {
  return new ModuleSet(checkModules(await loadModules(list, baseDir)));
}

export function compare(
  modules: ModuleSet,
  chosen: readonly Module[],
  options: ScratchOptions,
): Promise<{ drifts: Drift[]; refusals: string[] }> {
  return withScratchServer(options, async (url) => {
    const drifts: Drift[] = [];
    const refusals: string[] = [];
    for (const store of new Set(chosen.map(storeOf))) {
      await withScratchDatabase(url, async (scratch) => {
        const replay = await replayMigrations(scratch, modules, store);
        if (replay.refusal) refusals.push(replay.refusal);
        for (const module of chosen.filter((module) => storeOf(module) === store)) {
          const sql = await diffModule(scratch.client, modules, module, replay);
          if (sql) drifts.push({ module: module.name, sql });
        }
      });
    }
    return { drifts, refusals };
  });
}
