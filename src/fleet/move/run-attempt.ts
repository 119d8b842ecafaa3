import { setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../../errors.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { readTraits } from '../../storage/create-database.ts';
import type { Job } from '../../operations/job.ts';
import { withOwner } from '../../storage/owner-connections.ts';
import { preparePlacement } from '../../storage/prepare-placement.ts';
import { detailsOf, residencyIn } from '../../storage/catalog/residents.ts';
import type { Runtime } from '../../runtime.ts';
import { isUndecided, switchOver, type MoveAttempt } from '../../registry/move-attempts.ts';
import { whilePaused, type Pause } from '../../storage/copy/pause.ts';
import { takenOver } from '../../storage/copy/rows.ts';
import { claimTarget, reopen, tagConnection } from './settle-move.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import { Transfer } from '../../storage/copy/transfer.ts';
import { checkRegistryAnswers, withCopySessions } from '../../storage/copy/with-copy-sessions.ts';

/** More than this is not copied inside the pause. */
const LAST_CHANGES = { changes: 10_000, bytes: 32 * 2 ** 20 };
/** Catching up goes on while each round is larger than this, and smaller than the one before. */
const FEW_CHANGES = 50;

export interface MoveMeasurements {
  /** How many rows the full verification compared. */
  rows: number;
  /** How long the tenant's requests waited for the switch. */
  pauseMs: number;
  /** What the target's database does otherwise than the source's, if anything. */
  differences?: string[];
  /** What was made by hand and not carried, with `withoutExtras`. */
  leftOut?: string[];
}

type Reporter = Pick<Job<unknown>, 'signal' | 'progress'>;

/** Takes a recorded attempt as far as serving from its targets. The caller settles it either way. */
export async function runAttempt(
  runtime: Runtime,
  attempt: MoveAttempt,
  job: Reporter,
  withoutExtras: boolean,
): Promise<MoveMeasurements> {
  const { id, key, sources, targets } = attempt;
  const { signal } = job;
  job.progress({ phase: 'prepare', done: 0 });
  await prepareTargets(runtime, attempt);
  // Once the fence outlasts its connection, stopping would leave the tenant waiting for another run.
  const interrupt = new AbortController();
  const forward = (): void => interrupt.abort(signal.reason);
  const commit = (): void => signal.removeEventListener('abort', forward);
  signal.throwIfAborted();
  signal.addEventListener('abort', forward);
  return withCopySessions(
    runtime,
    key,
    [...sources, ...targets],
    interrupt.signal,
    async (sessions) => {
      const from = sessions.slice(0, sources.length);
      const transfers: Transfer[] = [];
      await checkRegistryAnswers(runtime, sessions);
      for (const { client } of sessions) await tagConnection(client, attempt);
      for (const [index, target] of sessions.slice(sources.length).entries()) {
        if (!(await claimTarget(target.client, target.placement, attempt))) {
          const message =
            'The tenant lives in the target already. Do two servers name one database?';
          throw new LeaseholdError('CONFLICT', message);
        }
        transfers.push(await Transfer.plan(from[index] as CopySession, target, id, withoutExtras));
      }
      const differences = await differencesBetween(
        sessions[0] as CopySession,
        sessions[sources.length] as CopySession,
      );
      // In a pause, so that no transaction is left that began without capturing its changes.
      await whilePaused(runtime, from, {
        signal,
        during: () => mark(from, `move = '${id}'`, 'true'),
      });
      if (!(await isUndecided(runtime, attempt))) throw takenOver();

      const rows = await copyAndVerify(transfers, job);
      const pauseMs = await whilePaused(runtime, from, {
        signal,
        before: async () => {
          for (const transfer of transfers) await transfer.checkUnaltered();
          await catchUp(transfers, job);
        },
        during: async (pause) => {
          job.progress({ phase: 'fence', done: 0 });
          if (!(await copyLastChanges(transfers, pause))) return undefined;
          signal.throwIfAborted();
          commit();
          await mark(from, `state = 'fenced'`, `move = '${id}'`);
          job.progress({ phase: 'switch', done: 0, total: 2 });
          if (!(await switchOver(runtime, attempt))) throw takenOver();
          job.progress({ phase: 'switch', done: 1, total: 2 });
          for (const { target } of transfers)
            await reopen(target.client, target.placement, attempt);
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
  ).finally(commit);
}

async function prepareTargets(
  runtime: Runtime,
  { id, key, sources, targets }: MoveAttempt,
): Promise<void> {
  const tenant = (await runtime.registry.byKey(key)) as TenantRecord;
  for (const [index, target] of targets.entries()) {
    const source = sources[index] as Placement;
    const { traits, residency } = await withOwner(runtime, source, async (client) => ({
      traits: await readTraits(client),
      residency: await residencyIn(client, source, key),
    }));
    const { operation = null, revived_at = null } = residency?.details ?? {};
    const placement = await runtime.registry.addPlacement(target);
    const details = detailsOf(tenant, placement, { operation, revived_at, move: id });
    await preparePlacement(runtime, placement, { key, state: 'fenced', details }, traits);
  }
}

/** A database that other tenants share cannot be made like the source's. */
async function differencesBetween(source: CopySession, target: CopySession): Promise<string[]> {
  const from = await readTraits(source.client);
  const to = await readTraits(target.client);
  const pairs = [
    [from.locale, to.locale],
    [`time zone ${from.timeZone}`, `time zone ${to.timeZone}`],
  ];
  return pairs.filter(([was, is]) => was !== is).map(([was, is]) => `${is}, in place of ${was}`);
}

async function mark(sources: CopySession[], change: string, condition: string): Promise<true> {
  for (const { client, resident } of sources) {
    const { rowCount } = await client.query(
      `update leasehold_catalog.residents set ${change} where ${resident} and state = 'active' and ${condition}`,
    );
    if (!rowCount) throw takenOver();
  }
  return true;
}

async function copyAndVerify(transfers: Transfer[], job: Reporter): Promise<number> {
  let copied = 0;
  job.progress({ phase: 'copy', done: 0 });
  for (const transfer of transfers)
    await transfer.copy((rows) => job.progress({ phase: 'copy', done: (copied += rows) }));
  let verified = 0;
  for (const [done, transfer] of transfers.entries()) {
    job.progress({ phase: 'verify', done, total: transfers.length });
    verified += await transfer.verify();
  }
  return verified;
}

async function catchUp(transfers: Transfer[], job: Reporter): Promise<void> {
  for (let done = 0, previous = Infinity; ;) {
    job.progress({ phase: 'catch-up', done });
    let round = 0;
    for (const transfer of transfers) {
      round += await transfer.take();
      await transfer.apply();
    }
    if (round <= FEW_CHANGES || round > 0.9 * previous) return;
    previous = round;
    done += round;
  }
}

/** False if that would take too long. The pause then ends early, and it is a round like any other. */
async function copyLastChanges(transfers: Transfer[], pause: Pause): Promise<boolean> {
  for (const transfer of transfers) {
    const { changes, bytes } = await transfer.backlog();
    if (changes > LAST_CHANGES.changes || bytes > LAST_CHANGES.bytes) return false;
  }
  for (const transfer of transfers) await transfer.take();
  const applied = Promise.all(transfers.map((transfer) => transfer.apply()));
  const leftMs = Math.max(0, pause.deadline - performance.now());
  if (await Promise.race([applied, sleep(leftMs, false, { ref: false })])) return true;
  await pause.end();
  await applied;
  return false;
}
