import t from 'tap';
import { exportArchive, notes } from '../../support/notes.ts';
import { startApp } from '../../support/app.ts';
import { commandsFor } from '../../support/instance.ts';

const app = await startApp(t, { modules: [notes()], logLevel: 'trace' });
await app.register('acme');
const { rawPayload } = await exportArchive(app, 'acme');

const STORED = `select (select json_agg(t) from leasehold.audit t)::text || (select json_agg(t) from leasehold.tenants t)::text
  || coalesce((select json_agg(t) from leasehold.operations t)::text, '') || (select json_agg(t) from leasehold.placements t)::text as all`;

async function assertHidden(t, shown) {
  const [stored] = await app.db.sql(STORED);
  for (const [where, value] of Object.entries({ shown, stored, log: app.logs }))
    t.equal(/.{0,80}hunter2/.exec(JSON.stringify(value))?.[0], undefined, where);
}

for (const secret of [
  'postgres://u:hunter2@127.0.0.1/d',
  'u:hunter2@127.0.0.1:5432/d',
  'host=127.0.0.1 password=hunter2',
  'Server=127.0.0.1;Pwd=hunter2',
  'jdbc:postgresql://127.0.0.1/d?password=hunter2',
  encodeURIComponent('postgres://u:hunter2@127.0.0.1/d'),
  '{"user":"u","password":"hunter2"}',
]) {
  await t.test(secret, async (t) => {
    const { admin } = app;
    const inUrl = encodeURIComponent(secret);
    const upload = (query) =>
      admin('POST', `/admin/imports?id=x&${query}`, rawPayload, {
        'content-type': 'application/octet-stream',
      });
    const replies = [];
    for (const field of ['database', 'schema', 'server', 'name', 'id', 'mode'])
      replies.push(await admin('POST', '/admin/tenants', { id: 'x', [field]: secret }));
    replies.push(
      await admin('POST', '/admin/tenants', { id: 'x', modules: [secret] }),
      await admin('PATCH', '/admin/tenants/acme', { database: secret }),
      await admin('POST', '/admin/tenants/acme/move', { mode: 'schema', server: secret }),
      await admin('DELETE', `/admin/tenants/${inUrl}`),
      await admin('POST', `/admin/tenants/${inUrl}/restore`),
      await upload(`server=${inUrl}`),
      await upload(`name=${inUrl}`),
    );
    t.same([...new Set(replies.map(({ status }) => status))], [400]);
    await assertHidden(t, replies);
  });
}

await t.test('in a short form, where it cannot be a name', async (t) => {
  const replies = [];
  for (const secret of ['u:hunter2@localhost', 'localhost:5432:d:u:hunter2']) {
    for (const field of ['database', 'schema', 'server'])
      replies.push(await app.admin('POST', '/admin/tenants', { id: 'x', [field]: secret }));
    replies.push(await app.admin('DELETE', `/admin/tenants/${encodeURIComponent(secret)}`));
  }
  t.same([...new Set(replies.map(({ status }) => status))], [400, 404]);
  await assertHidden(t, replies);
});

await t.test('in the arguments of a command', async (t) => {
  const secret = 'postgres://u:hunter2@127.0.0.1/d';
  const run = await commandsFor(t, app, {
    modules: [`${import.meta.dirname}/../../support/notes.ts`],
  });
  const outputs = await Promise.all([
    run('tenants', 'remove', secret),
    run('migrate', '--canary', secret),
    run('tenants', 'add', 'x', `--mode=${secret}`),
    run('tenants', 'add', 'x', secret),
    run('tenants', 'apply', secret),
  ]);
  t.same(
    outputs.map(({ status }) => status),
    [1, 1, 2, 2, 1],
  );
  await assertHidden(t, outputs);
});

await t.test('a name with an address and no password is fine', async (t) => {
  for (const [n, name] of [
    'https://acme.example:8443/shop',
    'https://acme.example:8443/team/@ann/shop',
    'Sales: ann@acme.example',
    'Sales:ann@acme.example',
  ].entries())
    await t.resolves(app.register(`named${n}`, { name }));
});
