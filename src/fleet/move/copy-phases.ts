import { setTimeout as sleep } from 'node:timers/promises';
import type { Job } from '../../operations/job.ts';
import type { Pause } from '../../storage/copy/pause.ts';
import type { Transfer } from '../../storage/copy/transfer.ts';

/** More than this is not copied inside the pause. */
const MAX_BACKLOG_IN_PAUSE = { changes: 10_000, bytes: 32 * 2 ** 20 };

/** Catching up goes on while each round is larger than this, and smaller than the one before. */
const FEW_CHANGES = 50;

export type ProgressReporter = Pick<Job<unknown>, 'signal' | 'progress'>;

export async function copyAndVerify(transfers: Transfer[], job: ProgressReporter): Promise<number> {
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

export async function catchUp(transfers: Transfer[], job: ProgressReporter): Promise<void> {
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
export async function copyLastChanges(transfers: Transfer[], pause: Pause): Promise<boolean> {
  for (const transfer of transfers) {
    const { changes, bytes } = await transfer.backlog();
    if (changes > MAX_BACKLOG_IN_PAUSE.changes || bytes > MAX_BACKLOG_IN_PAUSE.bytes) return false;
  }
  for (const transfer of transfers) await transfer.take();
  const applied = Promise.all(transfers.map((transfer) => transfer.apply()));
  const leftMs = Math.max(0, pause.deadline - performance.now());
  if (await Promise.race([applied, sleep(leftMs, false, { ref: false })])) return true;
  await pause.end();
  await applied;
  return false;
}
