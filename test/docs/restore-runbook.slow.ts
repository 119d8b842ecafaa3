import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chmod, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { accountFor, chownFolder } from '../../src/embedded/account.ts';
import { freePort } from '../../src/embedded/free-port.ts';
import { MODES, startApp } from '../support/app.ts';
import { commandsFor } from '../support/instance.ts';
import { query } from '../support/postgres.ts';
import { addNote, bodies, move } from '../support/notes.ts';

// The fallback PostgreSQL comes without pg_dump, which must match its server's version.
const BIN = '/usr/lib/postgresql/15/bin';
const skip = !existsSync(join(BIN, 'pg_dump')) && `needs PostgreSQL in ${BIN}`;

async function scratch(t) {
  const folder = await mkdtemp(join(tmpdir(), 'leasehold-restore-'));
  t.teardown(() => rm(folder, { recursive: true, force: true }));
  return folder;
}

/** A new server that asks every login for its password. Each login's is its name. */
async function emptyServer(t) {
  const cwd = await scratch(t);
  await writeFile(join(cwd, 'password'), 'postgres');
  await chmod(cwd, 0o755);
  const account = await accountFor(cwd);
  await chownFolder(cwd, account);
  const run = (name, ...args) =>
    execFileSync(join(BIN, name), args, { cwd, stdio: 'ignore', ...account });
  const port = await freePort();
  run(
    'initdb',
    '-D',
    'data',
    '-U',
    'postgres',
    '-A',
    'scram-sha-256',
    '--pwfile=password',
    '-E',
    'UTF8',
    '-N',
  );
  const options = `-p ${port} -h 127.0.0.1 -c unix_socket_directories= -c fsync=off`;
  run('pg_ctl', '-D', 'data', '-l', 'log', '-o', options, 'start');
  t.teardown(() => run('pg_ctl', '-D', 'data', '-m', 'immediate', 'stop'));
  return {
    url: (user, database) => `postgres://${user}:${user}@127.0.0.1:${port}/${database}`,
    env: (user) => ({ PGHOST: '127.0.0.1', PGPORT: `${port}`, PGUSER: user, PGPASSWORD: user }),
  };
}

await t.test('the runbook restores a deployment onto an empty server', { skip }, async (t) => {
  const runbook = await readFile(new URL('../../docs/backups.md', import.meta.url), 'utf8');
  const [backUp, restoreLogins, restoreData] = [...runbook.matchAll(/```sh\n(.*?)```/gs)].map(
    (m) => m[1],
  );
  const cwd = await scratch(t);
  const shell = (script, env) =>
    execFileSync('sh', ['-ec', script], {
      cwd,
      stdio: 'pipe',
      env: { PATH: `${BIN}:${process.env.PATH}`, ...env },
    });
  const addressesOn = ({ url }) => ({
    controlUrl: url('keeper', 'registry'),
    servers: { main: { url: url('keeper', 'app') } },
  });

  const first = await emptyServer(t);
  const superuser = first.url('postgres', 'postgres');
  await query(superuser, `create role keeper login createdb createrole password 'keeper'`);
  for (const name of ['registry', 'app'])
    await query(superuser, `create database ${name} owner keeper`);
  const modules = [new URL('../support/notes.ts', import.meta.url).pathname];
  const before = await startApp(t, { db: {}, modules, ...addressesOn(first) });
  const tenants = [...MODES.map((mode) => [mode, mode]), ['neighbour', 'shared']];
  for (const [id, mode] of tenants)
    await (
      await before.register(id, { mode, aliases: [`org_${id}`] })
    )('POST', '/v1/notes', { body: id });
  await before.register('gone');
  await before.admin('DELETE', '/admin/tenants/gone?purge=true');
  const records = async ({ admin }) => (await admin('GET', '/admin/tenants')).body;
  const registered = await records(before);
  shell(backUp, first.env('keeper'));
  await before.app.close();

  const second = await emptyServer(t);
  shell(restoreLogins, { ...second.env('postgres'), OWNER: 'keeper', OWNER_PASSWORD: 'keeper' });
  shell(restoreData, second.env('keeper'));
  const unrepaired = await startApp(t, { like: before, ...addressesOn(second) });
  t.equal((await unrepaired.as('shared')('GET', '/v1/notes')).status, 503, 'the repair is needed');
  await unrepaired.app.close();
  const run = await commandsFor(t, unrepaired);
  t.match(await run('migrate', '--repair'), { status: 0, stdout: /^3 migrated, 0 failed/ });

  const after = await startApp(t, { like: unrepaired });
  t.same(await records(after), registered);
  for (const [id] of tenants) {
    await after.as(id)('POST', '/v1/notes', { body: 'z' });
    t.same(await bodies(after.as(`org_${id}`)), [id, 'z'], `${id} has its rows and no others`);
  }
  t.same(await bodies(await after.register('new', { mode: 'database' })), []);
  for (const id of ['new', 'database'])
    t.equal((await after.admin('DELETE', `/admin/tenants/${id}?purge=true`)).status, 204);
});

await t.test('the manual restores the registry, and no rows with it', { skip }, async (t) => {
  const manual = await readFile(new URL('../../docs/recovery.md', import.meta.url), 'utf8');
  const [backUp, restore] = [...manual.matchAll(/```sh\n(pg_.*?)```/gs)].map((m) => m[1]);
  const cwd = await scratch(t);
  const server = await emptyServer(t);
  const env = { PATH: `${BIN}:${process.env.PATH}`, PGDATABASE: 'app', ...server.env('keeper') };
  const shell = (script) => execFileSync('sh', ['-ec', script], { cwd, stdio: 'pipe', env });
  const superuser = server.url('postgres', 'postgres');
  await query(superuser, `create role keeper login createdb createrole password 'keeper'`);
  await query(superuser, 'create database app owner keeper');
  const modules = [new URL('../support/notes.ts', import.meta.url).pathname];
  const servers = { main: { url: server.url('keeper', 'app') } };
  const before = await startApp(t, { db: {}, modules, servers });
  const acme = await before.register('acme');
  shell(backUp);
  await addNote(acme, 'later');
  await before.register('lost');
  await move(before, 'lost', { mode: 'schema' });
  await before.app.close();

  shell(restore);
  const after = await startApp(t, { like: before });
  t.same(await bodies(after.as('acme')), ['later']);
  t.equal((await after.admin('GET', '/admin/tenants/lost')).status, 404);
  t.match(await move(after, 'acme', { mode: 'schema' }), { status: 'succeeded' });
});
