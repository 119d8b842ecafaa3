import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { accountFor, chownFolder } from '../../src/embedded/account.ts';
import { freePort } from '../../src/embedded/free-port.ts';
import { withParts } from './postgres.ts';

// Debian puts it in /usr/sbin, which is not on an ordinary user's PATH.
const program = [...process.env.PATH.split(delimiter), '/usr/sbin']
  .map((folder) => join(folder, 'pgbouncer'))
  .find((path) => existsSync(path));

export const hasPgBouncer = program !== undefined;

/**
 * A real PgBouncer in transaction mode, in front of every database of the server at `url`. It
 * accepts the login in `url` and those in `users`. With `superuserUrl` it accepts any login, and
 * looks its password up on the server. `poolSize` is per database and login.
 */
export async function startPgBouncer(
  t,
  { url, superuserUrl = undefined, users = {}, poolSize = 1, settings = {} },
) {
  const upstreamUrl = new URL(url);
  const port = await freePort();
  const folder = await mkdtemp('/tmp/leasehold-pgbouncer-');
  t.teardown(() => rm(folder, { recursive: true, force: true }));

  const loginOf = ({ username, password }) => ({
    [decodeURIComponent(username)]: decodeURIComponent(password),
  });
  const superuser = superuserUrl && new URL(superuserUrl);
  const own = { ...loginOf(upstreamUrl), ...(superuser && loginOf(superuser)) };
  const quote = (text) => `"${text.replaceAll('"', '""')}"`;
  const logins = Object.entries({ ...own, ...users }).map((pair) => pair.map(quote).join(' '));
  await writeFile(join(folder, 'users.txt'), `${logins.join('\n')}\n`);

  const options = Object.entries({
    listen_addr: '127.0.0.1',
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'scram-sha-256',
    auth_file: 'users.txt',
    pool_mode: 'transaction',
    default_pool_size: poolSize,
    max_client_conn: 500,
    ...settings,
  }).map(([name, value]) => `${name} = ${value}`);
  const server = `* = host=${upstreamUrl.hostname} port=${upstreamUrl.port || 5432}${superuser ? ` auth_user=${superuser.username}` : ''}`;
  const lines = ['[databases]', server, '[pgbouncer]', ...options, ''];
  await writeFile(join(folder, 'pgbouncer.ini'), lines.join('\n'));

  // Like PostgreSQL, PgBouncer refuses to run as root.
  const account = await accountFor(folder);
  await chownFolder(folder, account);
  const child = spawn(program, ['pgbouncer.ini'], { ...account, cwd: folder });
  const exited = once(child, 'close');
  const kill = () => child.kill('SIGKILL');
  process.once('exit', kill);
  const stop = async () => {
    process.off('exit', kill);
    kill();
    await exited;
  };
  t.teardown(stop);

  let log = '';
  await new Promise((resolve, reject) => {
    child.stderr.on('data', (chunk) => {
      log += chunk;
      if (log.includes('process up')) resolve(true);
    });
    exited.then(() => reject(new Error(`PgBouncer did not start:\n${log}`)), reject);
  });
  const through = (direct) => withParts(direct, { hostname: '127.0.0.1', port });
  return { url: through(url), port, through, stop, log: () => log };
}
