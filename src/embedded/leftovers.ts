import { spawnSync } from 'node:child_process';
import { readFile, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { removeCopies } from './binaries.ts';
import { DRAFT_PREFIX } from './cluster.ts';
import { folderName } from './folder-lock.ts';
import { pidFileOf, readPidFile } from './postmaster.ts';

const STOP_TIMEOUT_MS = 30_000;

/** Deals with what a killed run left in a data folder. The caller holds the folder's lock. */
export async function clearLeftovers(dataDir: string): Promise<void> {
  const { pid } = await readPidFile(dataDir);
  if (pid > 0) await stopOrphan(pid, dataDir);
  // A pid that a zombie or some other program now has would make PostgreSQL refuse to start. The
  // file of a server that someone started by hand stays, so that it does refuse.
  if (!/(^|\/)postgres( |$)/.test(await commandOf(pid))) {
    await rm(pidFileOf(dataDir), { force: true });
  }

  await removeCopies(dataDir);
  for (const name of await readdir(dataDir)) {
    if (!name.startsWith(DRAFT_PREFIX)) continue;
    // An orphaned initdb may still be writing. Its draft is never used, so it can go next time.
    await rm(join(dataDir, name), { recursive: true, force: true, maxRetries: 5 }).catch(() => {});
  }
}

async function stopOrphan(pid: number, dataDir: string): Promise<void> {
  const deadline = Date.now() + STOP_TIMEOUT_MS;
  while ((await commandOf(pid)).includes(folderName(dataDir))) {
    if (Date.now() > deadline) {
      throw new Error(`An earlier PostgreSQL in ${dataDir} does not stop. End process ${pid}.`);
    }
    try {
      process.kill(pid, 'SIGINT');
    } catch {
      // It has just gone, or belongs to another user, which the deadline reports.
    }
    await sleep(50);
  }
}

/** Empty for a process that has ended. Small Linux images have no `ps`. */
async function commandOf(pid: number): Promise<string> {
  if (process.platform !== 'linux') {
    return spawnSync('ps', ['-ww', '-o', 'args=', '-p', `${pid}`]).stdout?.toString() ?? '';
  }
  return (await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '')).replaceAll('\0', ' ');
}
