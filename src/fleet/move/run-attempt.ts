import { LeaseholdError } from '../../errors.ts';
import type { MoveAttempt } from '../../registry/move-attempt-store.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { detailsOf } from '../../storage/catalog/resident-record.ts';
import { residentIn } from '../../storage/catalog/residents.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import {
  claimTarget,
  fenceSources,
  releaseFromMove,
  startCapture,
  tagConnection,
} from '../../storage/copy/move-marks.ts';
import { whilePaused } from '../../storage/copy/pause.ts';
import { takenOverError } from '../../storage/copy/taken-over-error.ts';
import { Transfer } from '../../storage/copy/transfer.ts';
import { checkRegistryAnswers, withCopySessions } from '../../storage/copy/with-copy-sessions.ts';
import { readDatabaseProperties } from '../../storage/create-database.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import type { FleetServices } from '../services.ts';
import { catchUp, copyAndVerify, copyLastChanges, type ProgressReporter } from './copy-phases.ts';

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
  job: ProgressReporter,
  withoutExtras: boolean,
): Promise<MoveMeasurements> {
  const { owner, registry, leases, log } = services;
  const { id, key, sources, targets } = attempt;
  const { signal } = job;
  job.progress({ phase: 'prepare', done: 0 });
  await prepareTargets(services, attempt);
  // An abort closes the copy's connections, but only until the sources are fenced. A fence stays
  // when its connection closes, so stopping after that would block the tenant until the next run.
  const interrupt = new AbortController();
  const forwardAbort = (): void => interrupt.abort(signal.reason);
  const stopForwardingAbort = (): void => signal.removeEventListener('abort', forwardAbort);
  signal.throwIfAborted();
  signal.addEventListener('abort', forwardAbort);
  return withCopySessions(
    owner,
    key,
    [...sources, ...targets],
    interrupt.signal,
    async (sessions) => {
      const from = sessions.slice(0, sources.length);
      const transfers: Transfer[] = [];
      await checkRegistryAnswers(registry, sessions);
      for (const { client } of sessions) await tagConnection(client, attempt);
      for (const [index, target] of sessions.slice(sources.length).entries()) {
        if (!(await claimTarget(target.client, target.placement, attempt))) {
          const message =
            'The target already holds this tenant. Do two configured servers point at one database?';
          throw new LeaseholdError('CONFLICT', message);
        }
        transfers.push(await Transfer.plan(from[index] as CopySession, target, id, withoutExtras));
      }
      const differences = await databaseDifferences(
        sessions[0] as CopySession,
        sessions[sources.length] as CopySession,
      );
      // Capture starts during a pause, so that no transaction that began without it is still
      // running.
      await whilePaused(log, from, {
        requestWaitLimitMs: leases.waitLimitMs,
        signal,
        during: () => startCapture(from, attempt),
      });
      if (!(await registry.moves.isUndecided(attempt))) throw takenOverError();

      const rows = await copyAndVerify(transfers, job);
      const pauseMs = await whilePaused(log, from, {
        requestWaitLimitMs: leases.waitLimitMs,
        signal,
        before: async () => {
          for (const transfer of transfers) await transfer.checkUnaltered();
          await catchUp(transfers, job);
        },
        during: async (pause) => {
          job.progress({ phase: 'fence', done: 0 });
          if (!(await copyLastChanges(transfers, pause))) return undefined;
          signal.throwIfAborted();
          stopForwardingAbort();
          await fenceSources(from, attempt);
          job.progress({ phase: 'switch', done: 0, total: 2 });
          if (!(await registry.moves.switchOver(attempt))) throw takenOverError();
          job.progress({ phase: 'switch', done: 1, total: 2 });
          for (const { target } of transfers)
            await releaseFromMove(target.client, target.placement, attempt);
          return Math.round(performance.now() - pause.since);
        },
      });
      const leftOut = transfers.flatMap((transfer) => transfer.leftOut);
      return {
        rows,
        pauseMs,
        ...(differences.length > 0 && { differences }),
        ...(leftOut.length > 0 && { leftOut }),
      };
    },
  ).finally(stopForwardingAbort);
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
async function databaseDifferences(source: CopySession, target: CopySession): Promise<string[]> {
  const from = await readDatabaseProperties(source.client);
  const to = await readDatabaseProperties(target.client);
  const pairs = [
    [from.locale, to.locale],
    [`time zone ${from.timeZone}`, `time zone ${to.timeZone}`],
  ];
  return pairs.filter(([was, is]) => was !== is).map(([was, is]) => `${is}, in place of ${was}`);
}
