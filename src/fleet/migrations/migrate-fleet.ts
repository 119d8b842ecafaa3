import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError, messageOf } from '../../errors.ts';
import type { Job } from '../../operations/job.ts';
import { PartialFailure } from '../../operations/operation-errors.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';
import type { FleetServices } from '../services.ts';
import { closeReplaced } from '../tenants/recovery/close-replaced.ts';
import { migrateUnit } from './migrate-unit.ts';
import type { MigrationOptions } from './migration-options.ts';
import { planMigration, type MigrationUnit } from './plan-migration.ts';

const BUSY_POLL_MS = 500;
const BUSY_LIMIT_MS = 60 * 60_000;
const MAX_LISTED = 1000;
const MAX_CAUSE_LENGTH = 2000;

interface Failure {
  key: string;
  target: string;
  cause: string;
}

/** What was done is not stored: the registry shows it. */
interface State {
  total: number;
  failures: Failure[];
}

/** The counts are of targets: a server's shared tables, or what is one tenant's own. */
export interface MigrationReport {
  migrated: number;
  failures: Omit<Failure, 'key'>[];
  /** Those that were not tried. */
  remaining: number;
  /** The first thousand of them, in a dry run. */
  plan?: { target: string; tenants: number; steps: string[] }[];
}

export async function dryRunMigration(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  repair?: boolean,
): Promise<MigrationReport> {
  const { units: targets } = await planMigration(services, repair);
  const plan = targets
    .slice(0, MAX_LISTED)
    .map(({ name, tenants, steps }) => ({ target: name, tenants: tenants.length, steps }));
  return { migrated: 0, failures: [], remaining: targets.length, plan };
}

/** The work of a migration. It plans again after each pass, since tenants come and move meanwhile. */
export async function migrateFleet(
  services: FleetServices,
  options: MigrationOptions,
  job: Job<State>,
): Promise<MigrationReport> {
  if (options.dryRun) return dryRunMigration(services, options.repair);
  const { concurrency = 4, maxFailures = 10, repair } = options;
  const canaries = new Set(options.canaries);
  const isCanary = ({ tenants }: MigrationUnit): boolean => tenants.some((id) => canaries.has(id));
  const failures = job.state?.failures ?? [];
  const settled = new Set(failures.map(({ key }) => key));
  const hasFailed = (key: string): boolean => failures.some((failure) => failure.key === key);
  const plan = async (): Promise<MigrationUnit[]> => (await planMigration(services, repair)).units;

  let behind = await plan();
  const open = (): MigrationUnit[] => behind.filter(({ key }) => !settled.has(key));
  let total = job.state?.total ?? behind.length;
  let migrated = Math.max(0, total - failures.length - open().length);
  let canaryFailed = behind.some((target) => hasFailed(target.key) && isCanary(target));
  const stopped = (): boolean => canaryFailed || failures.length >= maxFailures;
  const report = (phase: string): void =>
    job.progress({ phase, done: migrated + failures.length, total });
  const deadline = Date.now() + BUSY_LIMIT_MS;
  await job.checkpoint({ total, failures });

  const attempt = async (target: MigrationUnit, phase: string): Promise<void> => {
    const { key, name } = target;
    if (stopped()) return;
    try {
      if (await migrateUnit(services, target, options)) migrated++;
      else if (Date.now() < deadline) return;
      else throw new Error('Another operation had it for an hour.');
    } catch (error) {
      job.signal.throwIfAborted();
      if (error instanceof LeaseholdError && error.code === 'REGISTRY_UNAVAILABLE') throw error;
      failures.push({ key, target: name, cause: messageOf(error).slice(0, MAX_CAUSE_LENGTH) });
      canaryFailed ||= isCanary(target);
      await job.checkpoint({ total, failures });
    }
    settled.add(key);
    report(phase);
  };

  for (; !stopped(); behind = await plan()) {
    const waiting = new Set(behind.map(({ key }) => key));
    const passable = (key: string): boolean => !waiting.has(key) || settled.has(key);
    const due = open().filter(({ after }) => !after.some(hasFailed));
    if (due.length === 0) break;
    total = migrated + failures.length + open().length;
    const phase = due.some(isCanary) ? 'canaries' : 'fleet';
    const pass = due.filter((t) => (phase === 'fleet' || isCanary(t)) && t.after.every(passable));
    const before = settled.size;
    report(phase);
    await inParallel(pass, concurrency, (target) =>
      services.operations.quota.use(1, job.signal, () => attempt(target, phase)),
    );
    if (settled.size > before) continue;
    report('waiting for other operations');
    await sleep(BUSY_POLL_MS, undefined, { signal: job.signal });
  }

  // The first release closes nothing when an id is taken again.
  if (repair) await closeReplaced(services);

  const result = {
    migrated,
    failures: failures.map(({ target, cause }) => ({ target, cause })),
    remaining: open().length,
  };
  const [first] = failures;
  if (!first) return result;
  const more = failures.length > 1 ? ` ${failures.length - 1} more failed.` : '';
  throw new PartialFailure(`Migrating ${first.target} failed. ${first.cause}${more}`, result);
}
