import { LeaseholdError } from '../../errors.ts';
import type { Job } from '../../operations/job.ts';
import type { MoveAttempt } from '../../registry/move-attempt-store.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { detailsOf } from '../../storage/catalog/resident-record.ts';
import { residentIn } from '../../storage/catalog/residents.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import { claimTarget, startCapture, tagConnection } from '../../storage/copy/move-marks.ts';
import { whilePaused } from '../../storage/copy/pause.ts';
import { takenOverError } from '../../storage/copy/taken-over-error.ts';
import { Transfer } from '../../storage/copy/transfer.ts';
import { checkRegistryAnswers, withCopySessions } from '../../storage/copy/with-copy-sessions.ts';
import { readDatabaseProperties } from '../../storage/create-database.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { performance } from '../../timers.ts';
import type { FleetServices } from '../services.ts';
import { catchUp, copyAndVerify } from './copy-phases.ts';
import { SwitchOver } from './switch-over.ts';

export interface MoveMeasurements {
  /** How many rows the full verification compared. */
  rows: number;
  /** How long the tenant's requests waited for the switch. */
  pauseMs: number;
  /** How the target database's locale or time zone differs from the source's, if it does. */
  differences?: string[];
  /** The objects that no migration created and that `withoutExtras` left out of the copy. */
  leftOut?: string[];
}

/**
 * Runs an attempt that is recorded in the registry: prepares the targets, copies the rows, and
 * switches the tenant to the targets. Whether it succeeds or fails, the caller then calls
 * `resolveAttempt` and `cleanUpAttempt`.
 */
export async function runAttempt(
  services: FleetServices,
  attempt: MoveAttempt,
  job: Job<unknown>,
  withoutExtras: boolean,
): Promise<MoveMeasurements> {
  const { owner, registry } = services;
  const { key, sources, targets } = attempt;
  const { signal } = job;
  const switchOver = new SwitchOver(registry, attempt, job);
  // An abort closes the copy's connections, but not while the sources are fenced. A fence stays
  // when its connection closes, so stopping then would block the tenant until the next run.
  const interrupt = new AbortController();
  const forwardAbort = (): void => {
    if (!switchOver.fenced) interrupt.abort(signal.reason);
  };
  signal.addEventListener('abort', forwardAbort);
  try {
    job.progress({ phase: 'prepare', done: 0 });
    await prepareTargets(services, attempt);
    signal.throwIfAborted();
    return await withCopySessions(
      owner,
      key,
      [...sources, ...targets],
      interrupt.signal,
      async (sessions) => {
        await checkRegistryAnswers(registry, sessions);
        const transfers = await planTransfers(sessions, attempt, withoutExtras);
        return copyAndSwitch(services, attempt, transfers, { job, switchOver });
      },
    );
  } catch (error) {
    // Only this run can know that it never asked for the switch. Recording that lets the sources be
    // reopened without a word from the targets, which may be what has failed.
    if (!switchOver.requested) await registry.moves.decide(attempt).catch(() => {});
    throw error;
  } finally {
    signal.removeEventListener('abort', forwardAbort);
  }
}

/** `sessions` are those of the sources, followed by those of the targets. */
async function planTransfers(
  sessions: CopySession[],
  attempt: MoveAttempt,
  withoutExtras: boolean,
): Promise<Transfer[]> {
  for (const { client } of sessions) await tagConnection(client, attempt);
  const transfers: Transfer[] = [];
  for (const [index, target] of sessions.slice(attempt.sources.length).entries()) {
    if (!(await claimTarget(target.client, target.placement, attempt))) {
      const message =
        'The target already holds this tenant. Do two configured servers point at one database?';
      throw new LeaseholdError('CONFLICT', message);
    }
    const source = sessions[index] as CopySession;
    transfers.push(await Transfer.plan(source, target, attempt.id, withoutExtras));
  }
  return transfers;
}

async function copyAndSwitch(
  { registry, leases, log }: FleetServices,
  attempt: MoveAttempt,
  transfers: Transfer[],
  { job, switchOver }: { job: Job<unknown>; switchOver: SwitchOver },
): Promise<MoveMeasurements> {
  const sources = transfers.map(({ source }) => source);
  const differences = await databaseDifferences(transfers[0] as Transfer);
  const pausing = { requestWaitLimitMs: leases.waitLimitMs, signal: job.signal };
  // Capture starts during a pause, so that no transaction that began without it is still running.
  await whilePaused(log, sources, { ...pausing, during: () => startCapture(sources, attempt) });
  if (!(await registry.moves.isUndecided(attempt))) throw takenOverError();

  const rows = await copyAndVerify(transfers, job);
  const pauseMs = await whilePaused(log, sources, {
    ...pausing,
    before: async () => {
      for (const transfer of transfers) await transfer.checkUnaltered();
      await catchUp(transfers, job);
    },
    during: async (pause) => {
      const switched = await switchOver.try(transfers, pause);
      return switched ? Math.round(performance.now() - pause.since) : undefined;
    },
  });
  const leftOut = transfers.flatMap((transfer) => transfer.leftOut);
  return {
    rows,
    pauseMs,
    ...(differences.length > 0 && { differences }),
    ...(leftOut.length > 0 && { leftOut }),
  };
}

/** Creates and migrates each target. The tenant is fenced there until the switch. */
async function prepareTargets(
  services: FleetServices,
  { id, key, sources, targets }: MoveAttempt,
): Promise<void> {
  const { owner, registry } = services;
  const tenant = (await registry.tenants.byKey(key)) as TenantRecord;
  for (const [index, target] of targets.entries()) {
    const source = sources[index] as Placement;
    const { traits, residentRecord } = await owner.withDatabase(source, async (client) => ({
      traits: await readDatabaseProperties(client),
      residentRecord: await residentIn(client, source, key),
    }));
    const { operation = null, revived_at = null } = residentRecord?.details ?? {};
    const placement = await registry.placements.add(target);
    const details = detailsOf(tenant, placement, { operation, revived_at, move: id });
    await preparePlacement(
      services,
      placement,
      { key, state: 'fenced', details },
      { like: traits },
    );
  }
}

/**
 * Describes how the target database differs from the source in locale and time zone. A new database
 * gets the source's settings, but a database that other tenants share keeps its own.
 */
async function databaseDifferences({ source, target }: Transfer): Promise<string[]> {
  const from = await readDatabaseProperties(source.client);
  const to = await readDatabaseProperties(target.client);
  const pairs = [
    [from.locale, to.locale],
    [`time zone ${from.timeZone}`, `time zone ${to.timeZone}`],
  ];
  return pairs.filter(([was, is]) => was !== is).map(([was, is]) => `${is}, in place of ${was}`);
}
