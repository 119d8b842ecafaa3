import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join, parse } from 'node:path';
import type { Account } from './account.ts';

/** Where and as whom PostgreSQL's programs run. */
export interface Site {
  dataDir: string;
  binDir: string;
  account: Account | undefined;
  /** Aborted when the server should stop, with the stop mode as its reason. */
  signal: AbortSignal;
}

export interface Program {
  child: ChildProcess;
  exited: Promise<unknown>;
  /** An error that ends with the last lines the program wrote. */
  failure(what: string): Error;
}

/** Runs a program on one folder. `args` is given the path by which the program can reach it. */
export function runProgram(
  { dataDir, binDir, account, signal }: Site,
  name: 'initdb' | 'postgres',
  folder: string,
  args: (folder: string) => string[],
): Program {
  signal.throwIfAborted();
  const logFile = join(dataDir, 'postgres.log');
  const log = openSync(logFile, 'w', 0o600);
  // The account may be unable to enter the folders above its own. An inherited descriptor leads
  // straight to that one folder and opens nothing else to it.
  const byDescriptor = account && process.platform === 'linux';
  const inherited = byDescriptor ? [openSync(folder, 'r')] : [];
  const child = spawn(join(binDir, name), args(byDescriptor ? '/proc/self/fd/3' : folder), {
    ...account,
    cwd: parse(folder).root,
    // PGPORT, PGDATA and the locale of the user's shell must not change this server.
    env: { LC_ALL: 'C' },
    stdio: ['ignore', log, log, ...inherited],
    windowsHide: true,
  });
  for (const descriptor of [log, ...inherited]) closeSync(descriptor);

  const lastLines = (): string[] => readFileSync(logFile, 'utf8').trim().split('\n').slice(-8);
  return {
    child,
    exited: once(child, 'exit'),
    failure: (what) => new Error([`${what} in ${dataDir}:`, ...lastLines()].join('\n')),
  };
}
