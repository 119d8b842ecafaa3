import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { folderName } from './folder-lock.ts';
import { runProgram, type Site } from './run-program.ts';

export type PostgresSettings = Record<string, string | number | boolean>;
export type StopMode = 'fast' | 'immediate';

const START_TIMEOUT_MS = 120_000;
const FAST_STOP_TIMEOUT_MS = 20_000;

export const pidFileOf = (dataDir: string): string => join(dataDir, 'cluster', 'postmaster.pid');

/** What the server last wrote about itself. The pid is 0 when there is no file. */
export async function readPidFile(dataDir: string): Promise<{ pid: number; ready: boolean }> {
  const lines = (await readFile(pidFileOf(dataDir), 'utf8').catch(() => '')).split('\n');
  return { pid: Number(lines[0]), ready: /^(ready|standby)/.test(lines[7] ?? '') };
}

/** Resolves once the server takes connections. It runs until the site's signal is aborted. */
export async function startPostmaster(
  site: Site,
  port: number,
  settings: PostgresSettings,
): Promise<{ exited: Promise<unknown> }> {
  const flags = Object.entries({
    ...settings,
    port,
    listen_addresses: '127.0.0.1',
    unix_socket_directories: '',
    // Marks the command line, by which a later start knows an orphan of this folder.
    cluster_name: folderName(site.dataDir),
  }).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  const cluster = join(site.dataDir, 'cluster');
  const server = runProgram(site, 'postgres', cluster, (folder) => ['-D', folder, ...flags]);
  const { child, exited } = server;

  site.signal.addEventListener('abort', () => {
    child.kill(site.signal.reason === 'immediate' ? 'SIGQUIT' : 'SIGINT');
    setTimeout(() => child.kill('SIGQUIT'), FAST_STOP_TIMEOUT_MS).unref();
  });

  const deadline = Date.now() + START_TIMEOUT_MS;
  while (child.exitCode === null && child.signalCode === null && Date.now() < deadline) {
    const { pid, ready } = await readPidFile(site.dataDir);
    if (ready && pid === child.pid) return { exited };
    await Promise.race([sleep(10), exited]);
  }
  child.kill('SIGQUIT');
  await exited;
  throw server.failure('PostgreSQL did not start');
}
