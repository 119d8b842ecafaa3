import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join, parse } from 'node:path';
import type { Account } from './account.ts';

/** Where and as whom PostgreSQL's programs run. */
export interface ProgramOptions {
  dataDir: string;
  binDir: string;
  account: Account | undefined;
  /** Aborted when the server should stop, with the stop mode as its reason. */
  signal: AbortSignal;
}

export interface Program {
  child: ChildProcess;
  exited: Promise<unknown>;
  /** Builds an error from `what` and the last lines of the program's log. */
  failure(what: string): Error;
}

/**
 * The programs' whole environment, so that the user's PGPORT, PGDATA or locale cannot affect them.
 */
export const PROGRAM_ENV = { LC_ALL: 'C' };

const LOG_LINES_IN_ERROR = 8;

/**
 * Runs a program on one folder. `args` receives the path that the program must use for that folder.
 */
export function runProgram(
  { dataDir, binDir, account, signal }: ProgramOptions,
  name: 'initdb' | 'postgres',
  folder: string,
  args: (folder: string) => string[],
): Program {
  signal.throwIfAborted();
  const logFile = join(dataDir, 'postgres.log');
  const log = openSync(logFile, 'w', 0o600);
  // The account may be unable to enter the folder's parents. An inherited file descriptor gives it
  // access to this folder alone, with no change to the parents' permissions.
  const byDescriptor = account && process.platform === 'linux';
  const inherited = byDescriptor ? [openSync(folder, 'r')] : [];
  const child = spawn(join(binDir, name), args(byDescriptor ? '/proc/self/fd/3' : folder), {
    ...account,
    cwd: parse(folder).root,
    env: PROGRAM_ENV,
    stdio: ['ignore', log, log, ...inherited],
    windowsHide: true,
  });
  for (const descriptor of [log, ...inherited]) closeSync(descriptor);

  const lastLines = (): string[] =>
    readFileSync(logFile, 'utf8').trim().split('\n').slice(-LOG_LINES_IN_ERROR);
  return {
    child,
    exited: once(child, 'exit'),
    failure: (what) =>
      new Error([`${what} in ${dataDir}, using ${binDir}:`, ...lastLines()].join('\n')),
  };
}
