import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { performance, setTimeout, sleep } from '../timers.ts';
import { folderId } from './lock-folder.ts';
import { runProgram, type ProgramOptions } from './run-program.ts';

export type PostgresSettings = Record<string, string | number | boolean>;
export type StopMode = 'fast' | 'immediate';

const START_TIMEOUT_MS = 120_000;
const FAST_STOP_TIMEOUT_MS = 20_000;
const POLL_MS = 10;
/** The line of postmaster.pid that holds the server's status, counted from 0. */
const STATUS_LINE = 7;

export const pidFileOf = (dataDir: string): string => join(dataDir, 'cluster', 'postmaster.pid');

/** Reads the server's postmaster.pid. The pid is 0 when there is no such file. */
export async function readPidFile(dataDir: string): Promise<{ pid: number; ready: boolean }> {
  const lines = (await readFile(pidFileOf(dataDir), 'utf8').catch(() => '')).split('\n');
  return { pid: Number(lines[0]), ready: /^(ready|standby)/.test(lines[STATUS_LINE] ?? '') };
}

/**
 * Resolves once the server accepts connections. The server runs until `options.signal` is aborted.
 */
export async function startPostmaster(
  options: ProgramOptions,
  port: number,
  settings: PostgresSettings,
): Promise<{ exited: Promise<unknown> }> {
  const flags = Object.entries({
    ...settings,
    port,
    listen_addresses: '127.0.0.1',
    unix_socket_directories: '',
    // Appears in the command line, so that a later start can recognize this folder's orphaned
    // server.
    cluster_name: folderId(options.dataDir),
  }).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  const cluster = join(options.dataDir, 'cluster');
  const server = runProgram(options, 'postgres', cluster, (folder) => ['-D', folder, ...flags]);
  const { child, exited } = server;

  options.signal.addEventListener('abort', () => {
    child.kill(options.signal.reason === 'immediate' ? 'SIGQUIT' : 'SIGINT');
    setTimeout(() => child.kill('SIGQUIT'), FAST_STOP_TIMEOUT_MS).unref();
  });

  const deadline = performance.now() + START_TIMEOUT_MS;
  while (child.exitCode === null && child.signalCode === null && performance.now() < deadline) {
    const { pid, ready } = await readPidFile(options.dataDir);
    if (ready && pid === child.pid) return { exited };
    await Promise.race([sleep(POLL_MS), exited]);
  }
  child.kill('SIGQUIT');
  await exited;
  throw server.failure('PostgreSQL did not start');
}
