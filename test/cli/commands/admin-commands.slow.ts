import { randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { bodies } from '../../support/notes.ts';
import { startApp } from '../../support/app.ts';
import { commandsFor } from '../../support/instance.ts';

const path = (name) => new URL(`../../support/${name}.ts`, import.meta.url).pathname;

/** A deployment with no server running. It has the tenant acme, with one note, and `others`. */
async function deployment(t, acme = {}, others = {}) {
  const first = await startApp(t, { modules: [path('notes')] });
  const call = await first.register('acme', acme);
  await call('POST', '/v1/notes', { body: '21' });
  for (const [id, input] of Object.entries(others)) await first.register(id, input);
  await first.app.close();

  /** Starts a server just long enough to read a tenant's notes. */
  async function notesOf(id, config = {}) {
    const { app, as } = await startApp(t, { like: first, ...config });
    return bodies(as(id)).finally(() => app.close());
  }
  return { first, notesOf, run: await commandsFor(t, first) };
}

await t.test('tenants are added, listed, suspended and resumed', async (t) => {
  const { run } = await deployment(t);
  const added = await run(
    'tenants',
    'add',
    'globex',
    '--mode',
    'schema',
    '--alias',
    'g',
    '--metadata',
    '{"seats":3}',
    '--name',
    'G\x1b[2J',
    '--json',
  );
  t.match(added.json, { id: 'globex', mode: 'schema', aliases: ['g'], name: 'G\x1b[2J' });
  t.strictSame(added.json.metadata, { seats: 3 });
  t.match(await run('tenants', 'add', 'a', '--metadata', '{'), { status: 2, stderr: /Give JSON/ });
  t.match(await run('tenants', 'add', 'Globex'), { status: 1, stderr: /exists already/ });
  t.match(await run('tenants', 'add', 'no good'), { status: 2, stderr: /id/ });
  t.equal((await run('tenants', 'suspend', 'g')).status, 0);
  t.match(
    (await run('tenants', 'list')).stdout,
    /\nacme .* active .*\nglobex +G\\u001b\[2J +suspended +schema/,
  );
  t.match((await run('tenants', 'resume', 'globex', '--json')).json, { status: 'active' });
});

await t.test('apply makes the changes of a file, and moves nobody', async (t) => {
  const { run } = await deployment(
    t,
    { limits: { maxWaiting: 5 } },
    { globex: { mode: 'schema' } },
  );
  const file = [
    { id: 'acme', name: 'Acme', limits: { maxContexts: 3 } },
    { id: 'globex', mode: 'database' },
    { id: 'initech' },
  ];
  await writeFile(join(run.folder, 'tenants.json'), JSON.stringify(file));
  const expected = {
    status: 1,
    json: [{ outcome: 'changed' }, { cause: /tenants move/ }, { outcome: 'created' }],
  };
  t.match(await run('tenants', 'apply', 'tenants.json', '--dry-run', '--json'), expected);
  t.match(await run('tenants', 'apply', 'tenants.json', '--json'), expected);
  const [acme, ...others] = (await run('tenants', 'list', '--json')).json;
  t.same([acme.name, acme.limits, others.length], ['Acme', { maxContexts: 3 }, 2]);
});

await t.test('a move needs no server, and can be left for later', async (t) => {
  const { run, notesOf } = await deployment(t);
  const queued = await run('tenants', 'move', 'acme', '--mode', 'schema', '--no-wait', '--json');
  t.match(queued, { status: 0, json: { kind: 'move', status: 'queued' } });
  t.match(await run('tenants', 'remove', 'acme'), {
    status: 1,
    stderr: /move of tenant acme is under way/,
  });
  t.match(await run('operations', 'wait', queued.json.id), { status: 0, stdout: /succeeded/ });
  t.same(await notesOf('acme'), ['21']);
});

await t.test('an export is imported beside its original', async (t) => {
  const { run, notesOf } = await deployment(t, { mode: 'schema' });
  t.equal((await run('tenants', 'export', 'acme', 'acme.archive')).status, 0);
  t.match(await run('tenants', 'export', 'acme', 'acme.archive'), { status: 1, stderr: /exists/ });
  const imported = await run(
    'tenants',
    'import',
    'acme.archive',
    '--id',
    'copy',
    '--mode',
    'shared',
    '--json',
  );
  t.match(imported, { status: 0, json: { tenant: 'copy', status: 'succeeded' } });
  t.same(await notesOf('copy'), ['21']);
});

await t.test('a purge needs a confirmation', async (t) => {
  const { first, run } = await deployment(t, { mode: 'schema' });
  await run('tenants', 'export', 'acme', 'acme.archive');
  await run('tenants', 'import', 'acme.archive', '--id', 'copy', '--mode', 'shared');
  t.match(await run('tenants', 'remove', 'copy', '--purge'), { status: 2, stderr: /--yes/ });
  t.equal((await first.db.sql('select from leasehold_shared.notes')).length, 1);
  t.match(await run('tenants', 'remove', 'copy', '--purge', '--yes'), { status: 0 });
  t.same(await first.db.sql('select from leasehold_shared.notes'), []);
  const { json } = await run('audit', '--tenant', 'copy', '--json');
  t.match(json, [{ action: 'purge', actor: /.@./, outcome: 'ok' }, { action: 'import' }]);
});

await t.test('migrate plans, counts and runs, and keys rotate', async (t) => {
  const others = { globex: { mode: 'schema' }, initech: {} };
  const { first, notesOf } = await deployment(t, { mode: 'schema' }, others);
  const key = randomBytes(32).toString('base64');
  const modules = [path('notes-doubled')];
  const next = await commandsFor(t, first, {
    modules,
    secretKeys: [key, ...first.config.secretKeys],
  });
  t.match(
    (await next('migrate', '--dry-run')).stdout,
    /shared tables of main +1 +notes\/002-doubled/,
  );
  t.match(await next('migrate', '--canary', 'acme'), { status: 0, stdout: '3 migrated, 0 failed' });
  t.match((await next('migrate', '--status')).stdout, '0 of 3 tenants are behind');
  t.match((await next('keys', 'rotate', '--json')).json, { resealed: 1 });
  t.same(await notesOf('acme', { modules, secretKeys: [key] }), ['21']);
});
