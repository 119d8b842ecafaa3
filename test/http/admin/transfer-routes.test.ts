import t from 'tap';
import { eventually, startApp } from '../../support/app.ts';
import { bodies, notes } from '../../support/notes.ts';

const { admin, as, db, issuer, listen, register, runtime } = await startApp(t, {
  modules: [notes()],
});
await (
  await register('acme')
)('POST', '/v1/notes', { body: 'kept' });
const origin = await listen();
const headers = { authorization: `Bearer ${await issuer.adminToken()}` };

await t.test('a move is checked before it is queued', async (t) => {
  const move = (body, id = 'acme') => admin('POST', `/admin/tenants/${id}/move`, body);
  t.match(await move({ mode: 'schema', sever: 'main' }), {
    status: 400,
    body: { detail: /sever/ },
  });
  t.match(await move({ mode: 'schema', server: 'absent' }), { status: 400 });
  t.match(await move({ mode: 'shared' }), { status: 409 });
  t.match(await move({ mode: 'schema' }, 'nobody'), { status: 404 });
  t.same((await admin('GET', '/admin/operations')).body.items, []);

  const { status, body, headers } = await move({ mode: 'schema' });
  t.same([status, headers.location], [202, `/admin/operations/${body.id}`]);
  t.match(await runtime.operations.wait(body.id), { status: 'succeeded' });
  t.equal((await admin('GET', '/admin/tenants/acme')).body.mode, 'schema');
});

await t.test('an archive goes out and comes back over HTTP', async (t) => {
  t.equal((await admin('GET', '/admin/tenants/nobody/export')).status, 404);
  t.equal((await as('acme')('GET', '/admin/tenants/acme/export')).status, 403);
  t.equal((await as('acme')('POST', '/admin/imports')).status, 403);
  const archive = await (await fetch(`${origin}/admin/tenants/acme/export`, { headers })).bytes();
  const upload = async (query, body, type = 'application/octet-stream') => {
    const request = { method: 'POST', body, headers: { ...headers, 'content-type': type } };
    const reply = await fetch(`${origin}/admin/imports?${query}`, request);
    return { status: reply.status, body: await reply.json() };
  };
  t.match(await upload('', archive), { status: 409, body: { code: 'TENANT_EXISTS' } });
  t.match(await upload('id=copy', archive.slice(0, -1)), { status: 400 });
  t.match(await upload('id=copy&mod=shared', archive), { status: 400 });
  t.match(await upload('id=copy', archive, 'text/plain'), { status: 415 });

  const { status, body } = await upload('id=copy&mode=shared', archive);
  t.equal(status, 202);
  t.match(await runtime.operations.wait(body.id), { status: 'succeeded', result: { rows: 1 } });
  t.same(await bodies(as('copy')), ['kept']);
  t.ok(
    await eventually(async () => (await db.sql('table leasehold_archives.archives')).length === 0),
  );
});
