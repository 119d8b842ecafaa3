import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { dirname, join, parse } from 'node:path';
import type { Account } from './account.ts';
import { PROGRAM_ENV } from './run-program.ts';

/** An installed PostgreSQL server whose programs the account can run. */
export interface Installation {
  /** As PostgreSQL prints it, such as `17.2` or `19beta1`. */
  version: string;
  binDir: string;
  /** Whether it has the standard extensions, which some systems package apart from the server. */
  hasContrib: boolean;
}

/** Keeps a program that hangs from blocking the search. */
export const PROBE_LIMITS = { timeout: 15_000, killSignal: 'SIGKILL' } as const;

const POSTGRES = process.platform === 'win32' ? 'postgres.exe' : 'postgres';

/**
 * The folder that really holds the `postgres` of this folder, which may be a symbolic link.
 * Undefined if there is no server here, as when only the client programs are installed.
 */
export function serverBinDir(folder: string): string | undefined {
  try {
    const binDir = dirname(realpathSync(join(folder, POSTGRES)));
    // A version manager's shim is a link to the manager's own program, which has another name.
    return existsSync(join(binDir, POSTGRES)) ? binDir : undefined;
  } catch {
    return undefined;
  }
}

/**
 * @throws With the reason, if the account could not create and run a cluster with these programs.
 */
export function inspectInstallation(binDir: string, account: Account | undefined): Installation {
  const version = readVersion(binDir, account);
  // --show creates nothing. It checks that initdb matches the server, and prints where their files
  // are.
  const settings = probe(join(binDir, 'initdb'), ['--show', '--pgdata=unused'], account);
  const shareDir = /^share_path=(.+)$/m.exec(settings)?.[1] ?? '';
  const catalog = join(shareDir, 'postgres.bki');
  if (!isReadable(catalog, account)) throw new Error(`initdb cannot read ${catalog}`);
  return { version, binDir, hasContrib: existsSync(join(shareDir, 'extension', 'citext.control')) };
}

/** @throws With the reason, if the account cannot run the `postgres` in this folder. */
export function readVersion(binDir: string, account: Account | undefined): string {
  const printed = probe(join(binDir, 'postgres'), ['--version'], account);
  const version = /\(PostgreSQL\) (\d[\w.]*)/.exec(printed)?.[1];
  if (!version) throw new Error('postgres --version printed no version');
  return version;
}

/**
 * Runs a program with the user and the variables that the server will have, and returns its output.
 */
function probe(program: string, args: string[], account: Account | undefined): string {
  const { root, name } = parse(program);
  const { status, signal, error, stdout, stderr } = spawnSync(program, args, {
    ...account,
    ...PROBE_LIMITS,
    cwd: root,
    env: PROGRAM_ENV,
    encoding: 'utf8',
    windowsHide: true,
  });
  if (status === 0) return stdout + stderr;
  const code = (error as NodeJS.ErrnoException | undefined)?.code;
  if (code === 'EACCES' && account) {
    throw new Error(`PostgreSQL cannot run as root, and user ${account.uid} may not run ${name}`);
  }
  const reason = code ?? (stderr.trim().split('\n')[0] || signal || `status ${status}`);
  throw new Error(`${name} does not run (${reason})`);
}

function isReadable(file: string, account: Account | undefined): boolean {
  if (!account) return existsSync(file);
  return spawnSync('/bin/sh', ['-c', 'test -r "$0"', file], { ...account }).status === 0;
}
