import { LeaseholdError, messageOf } from '../../errors.ts';
import type { Job } from '../../operations/job.ts';
import { PartialFailure } from '../../operations/operation-errors.ts';
import type { OperationRun } from '../../registry/operations/operation.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';
import { performance, sleep } from '../../timers.ts';
import type { FleetServices } from '../services.ts';
import { closeReplaced } from '../tenants/recovery/close-replaced.ts';
import { catchUpSearchViews } from './catch-up-search-views.ts';
import { migrateUnit } from './migrate-unit.ts';
import type { MigrationOptions } from './migration-options.ts';
import { planMigration, type MigrationUnit } from './plan-migration.ts';

const DEFAULT_CONCURRENCY = 4;
const DEFAULT_MAX_FAILURES = 10;
/** How long to wait between passes while other operations hold all the units that are left. */
const BUSY_POLL_MS = 500;
/** A unit that another operation still holds this long after the run began counts as failed. */
const BUSY_LIMIT_MS = 60 * 60_000;
const MAX_UNITS_IN_DRY_RUN = 1000;
const MAX_CAUSE_LENGTH = 2000;

interface UnitFailure {
  /** The unit's key. */
  key: string;
  /** The unit's name. */
  target: string;
  cause: string;
}

/**
 * The checkpoint of a migration. It lists no finished units, because a new plan leaves them out.
 */
interface MigrationCheckpoint {
  total: number;
  failures: UnitFailure[];
}

/**
 * Counts units. A unit is a server's shared tables, or everything that belongs to one tenant alone.
 */
export interface MigrationReport {
  migrated: number;
  failures: Omit<UnitFailure, 'key'>[];
  /** How many units were not tried. */
  remaining: number;
  /** In a dry run, the first thousand units that would be migrated. */
  plan?: { target: string; tenants: number; steps: string[] }[];
}

/** Reports what a migration would do, and changes nothing. */
export async function dryRunMigration(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  repair?: boolean,
): Promise<MigrationReport> {
  const { units } = await planMigration(services, repair);
  const plan = units
    .slice(0, MAX_UNITS_IN_DRY_RUN)
    .map(({ name, tenants, steps }) => ({ target: name, tenants: tenants.length, steps }));
  return { migrated: 0, failures: [], remaining: units.length, plan };
}

/** Runs a migration operation. If any unit fails, it throws `PartialFailure` with the report. */
export async function migrateFleet(
  services: FleetServices,
  options: MigrationOptions,
  job: Job<MigrationCheckpoint>,
): Promise<MigrationReport> {
  if (options.dryRun) return dryRunMigration(services, options.repair);
  const run = new MigrationRun(services, options, job);
  await run.migrateAll();
  // Release 0.1.0 did not close a deleted tenant's storage when its id was reused.
  if (options.repair) await closeReplaced(services);
  await catchUpSearchViews(services);

  const report = run.report();
  const [first, ...others] = report.failures;
  if (!first) return report;
  const more = others.length > 0 ? ` ${others.length} more failed.` : '';
  throw new PartialFailure(`Migrating ${first.target} failed. ${first.cause}${more}`, report);
}

/** The report of a migration that was stopped, from its last checkpoint and progress. */
export function reportSoFar({ state, progress }: OperationRun): MigrationReport | undefined {
  if (!state || !progress) return undefined;
  const { failures } = state as MigrationCheckpoint;
  const { done, total = done } = progress;
  return {
    migrated: Math.max(0, done - failures.length),
    failures: failures.map(withoutKey),
    remaining: total - done,
  };
}

const withoutKey = ({ target, cause }: UnitFailure): Omit<UnitFailure, 'key'> => ({
  target,
  cause,
});

type Phase = 'canaries' | 'fleet';

/**
 * One run of a migration. It works in passes, and plans again after each pass, because tenants are
 * created and moved in the meantime.
 */
class MigrationRun {
  readonly #services: FleetServices;
  readonly #options: MigrationOptions;
  readonly #job: Job<MigrationCheckpoint>;
  readonly #canaries: Set<string>;
  readonly #failures: UnitFailure[];
  /** The keys of the units that have failed, or that this run has migrated. */
  readonly #finished: Set<string>;
  /** The units of the latest plan. */
  #planned: MigrationUnit[] = [];
  #total = 0;
  #migrated = 0;
  #canaryFailed = false;
  #busyDeadline = 0;

  constructor(services: FleetServices, options: MigrationOptions, job: Job<MigrationCheckpoint>) {
    this.#services = services;
    this.#options = options;
    this.#job = job;
    this.#canaries = new Set(options.canaries);
    this.#failures = job.state?.failures ?? [];
    this.#finished = new Set(this.#failures.map(({ key }) => key));
  }

  async migrateAll(): Promise<void> {
    await this.#start();
    while (!this.#mustStop()) {
      const due = this.#unfinished().filter(
        ({ after }) => !after.some((key) => this.#hasFailed(key)),
      );
      if (due.length === 0) return;
      const finishedBefore = this.#finished.size;
      await this.#runPass(due);
      if (this.#finished.size === finishedBefore) {
        this.#reportProgress('waiting for other operations');
        await sleep(BUSY_POLL_MS, { signal: this.#job.signal });
      }
      await this.#plan();
    }
  }

  report(): MigrationReport {
    return {
      migrated: this.#migrated,
      failures: this.#failures.map(withoutKey),
      remaining: this.#unfinished().length,
    };
  }

  /** Makes the first plan, and works out how far any earlier runs of the operation got. */
  async #start(): Promise<void> {
    await this.#plan();
    this.#total = this.#job.state?.total ?? this.#planned.length;
    this.#migrated = Math.max(0, this.#total - this.#failures.length - this.#unfinished().length);
    this.#canaryFailed = this.#planned.some(
      (unit) => this.#hasFailed(unit.key) && this.#isCanary(unit),
    );
    this.#busyDeadline = performance.now() + BUSY_LIMIT_MS;
    await this.#checkpoint();
  }

  async #plan(): Promise<void> {
    const { units } = await planMigration(this.#services, this.#options.repair);
    this.#planned = units;
  }

  /**
   * Migrates the due units that are not waiting for shared tables. While any canary is due, it
   * migrates only canaries.
   */
  async #runPass(due: MigrationUnit[]): Promise<void> {
    const { concurrency = DEFAULT_CONCURRENCY } = this.#options;
    const unfinished = this.#unfinished();
    const unfinishedKeys = new Set(unfinished.map(({ key }) => key));
    this.#total = this.#migrated + this.#failures.length + unfinished.length;
    const canaries = due.filter((unit) => this.#isCanary(unit));
    const phase = canaries.length > 0 ? 'canaries' : 'fleet';
    const ready = (phase === 'canaries' ? canaries : due).filter(
      ({ after }) => !after.some((key) => unfinishedKeys.has(key)),
    );
    this.#reportProgress(phase);
    await inParallel(ready, concurrency, (unit) =>
      this.#services.operations.quota.use(1, this.#job.signal, () => this.#tryUnit(unit, phase)),
    );
  }

  /** Migrates a unit or records its failure. A unit that is busy is left for a later pass. */
  async #tryUnit(unit: MigrationUnit, phase: Phase): Promise<void> {
    const { key, name } = unit;
    if (this.#mustStop()) return;
    try {
      if (await migrateUnit(this.#services, unit, this.#options)) this.#migrated++;
      else if (performance.now() < this.#busyDeadline) return;
      else throw new Error('Another operation was still using it after an hour.');
    } catch (error) {
      this.#job.signal.throwIfAborted();
      if (error instanceof LeaseholdError && error.code === 'REGISTRY_UNAVAILABLE') throw error;
      const cause = messageOf(error).slice(0, MAX_CAUSE_LENGTH);
      this.#failures.push({ key, target: name, cause });
      this.#canaryFailed ||= this.#isCanary(unit);
      await this.#checkpoint();
    }
    this.#finished.add(key);
    this.#reportProgress(phase);
  }

  #unfinished(): MigrationUnit[] {
    return this.#planned.filter(({ key }) => !this.#finished.has(key));
  }

  #mustStop(): boolean {
    const { maxFailures = DEFAULT_MAX_FAILURES } = this.#options;
    return this.#canaryFailed || this.#failures.length >= maxFailures;
  }

  #isCanary({ tenants }: MigrationUnit): boolean {
    return tenants.some((id) => this.#canaries.has(id));
  }

  #hasFailed(key: string): boolean {
    return this.#failures.some((failure) => failure.key === key);
  }

  #checkpoint(): Promise<void> {
    return this.#job.checkpoint({ total: this.#total, failures: this.#failures });
  }

  #reportProgress(phase: string): void {
    this.#job.progress({ phase, done: this.#migrated + this.#failures.length, total: this.#total });
  }
}
