import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { accountFor } from '../../src/embedded/account.ts';
import { freePort } from '../../src/embedded/free-port.ts';
import { query } from '../support/postgres.ts';
import { start } from './run.ts';

const BINARIES = '/usr/lib/postgresql/15/bin';

export const hasPostgres15 = fs.existsSync(join(BINARIES, 'postgres'));

/** A cluster of the oldest supported version, and the URL of an owner who is not a superuser. */
export async function postgres15(t) {
  // Under /tmp, because root's TMPDIR may be closed to the account that the server runs as.
  const cwd = fs.mkdtempSync('/tmp/leasehold-15-');
  t.teardown(() => fs.rmSync(cwd, { recursive: true, force: true }));
  const account = await accountFor(cwd);
  if (account) fs.chownSync(cwd, account.uid, account.gid);
  const options = { cwd, env: {}, ...account };
  const flags =
    '-D data -U postgres -E UTF8 --no-sync --auth-local=trust --auth-host=scram-sha-256';
  execFileSync(join(BINARIES, 'initdb'), flags.split(' '), options);
  const port = await freePort();
  const server = `-D data -F -h 127.0.0.1 -p ${port} -k ${cwd}`.split(' ');
  await start(t, [join(BINARIES, 'postgres'), ...server], options).printed(/ready to accept/);
  const superuser = { host: cwd, port, user: 'postgres' };
  const password = randomBytes(12).toString('hex');
  await query(superuser, `create role app login createdb createrole password '${password}'`);
  await query(superuser, 'create database app owner app');
  return `postgres://app:${password}@127.0.0.1:${port}/app`;
}
