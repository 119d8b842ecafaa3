import { spawnSync } from 'node:child_process';
import { readFile, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { performance, sleep } from '../timers.ts';
import { removeCopies } from './open-fallback.ts';
import { STAGING_PREFIX } from './ensure-cluster.ts';
import { folderId } from './lock-folder.ts';
import { pidFileOf, readPidFile } from './postmaster.ts';

const STOP_TIMEOUT_MS = 30_000;
const POLL_MS = 50;

/**
 * Cleans up after a killed run: stops its server, and removes its pid file and temporary files.
 * The caller must hold the data folder's lock.
 */
export async function clearLeftovers(dataDir: string, binDirInUse?: string): Promise<void> {
  const { pid } = await readPidFile(dataDir);
  if (pid > 0) await stopOrphan(pid, dataDir);
  // PostgreSQL refuses to start while the pid in this file exists, even as a zombie or an unrelated
  // program. The file is kept only when the pid is a server that someone started by hand.
  if (!/(^|\/)postgres( |$)/.test(await commandOf(pid))) {
    await rm(pidFileOf(dataDir), { force: true });
  }

  await removeCopies(dataDir, binDirInUse);
  for (const name of await readdir(dataDir)) {
    if (!name.startsWith(STAGING_PREFIX)) continue;
    // This can fail while an orphaned initdb is still writing there. The next start tries again.
    await rm(join(dataDir, name), { recursive: true, force: true, maxRetries: 5 }).catch(() => {});
  }
}

async function stopOrphan(pid: number, dataDir: string): Promise<void> {
  const deadline = performance.now() + STOP_TIMEOUT_MS;
  while ((await commandOf(pid)).includes(folderId(dataDir))) {
    if (performance.now() > deadline) {
      throw new Error(`An earlier PostgreSQL in ${dataDir} does not stop. End process ${pid}.`);
    }
    try {
      process.kill(pid, 'SIGINT');
    } catch {
      // The process has just ended, or it belongs to another user and the deadline will pass.
    }
    await sleep(POLL_MS);
  }
}

/**
 * A process's command line, or '' if it has ended. Uses /proc on Linux, where `ps` may be missing.
 */
async function commandOf(pid: number): Promise<string> {
  if (process.platform !== 'linux') {
    return spawnSync('ps', ['-ww', '-o', 'args=', '-p', `${pid}`]).stdout?.toString() ?? '';
  }
  return (await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '')).replaceAll('\0', ' ');
}
