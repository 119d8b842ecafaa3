import t from 'tap';
import { startApp } from '../support/app.ts';
import { addNote, bodies, byHand, notes } from '../support/notes.ts';

const leasehold = await startApp(t, { modules: [notes()] });
const { admin, as } = leasehold;
const { register, get, list, change, remove, restore, move } = leasehold.app.leasehold.tenants;

await t.test("a tenant's life from code, with the admin API's answers and audit", async (t) => {
  const registered = await register({ id: 'acme', aliases: ['a'], metadata: { plan: 'pro' } });
  t.strictSame(registered, (await admin('GET', '/admin/tenants/acme')).body);
  t.strictSame(await get('a'), registered);
  await addNote(as('acme'), 'kept');

  t.match(await change('a', { status: 'suspended' }), { id: 'acme', status: 'suspended' });
  t.equal((await as('acme')('GET', '/v1/notes')).status, 403);
  await change('acme', { status: 'active', name: 'Acme' });

  const moved = await move('acme', { mode: 'schema' });
  t.strictSame(moved, (await admin('GET', `/admin/operations/${moved.id}`)).body);
  t.same([moved.status, (await get('acme')).mode], ['succeeded', 'schema']);

  t.equal(await remove('acme'), undefined);
  await t.rejects(get('acme'), { code: 'NOT_FOUND' });
  t.match((await list({ status: 'deleted' })).items, [{ id: 'acme', uid: registered.uid }]);
  await restore('acme');
  t.same(await bodies(as('acme')), ['kept']);
  await remove('acme', { purge: true });
  await t.rejects(restore('acme'), { code: 'NOT_FOUND' });

  const { items } = (await admin('GET', '/admin/audit?tenant=acme')).body;
  t.same(
    items.reverse().map(({ actor, action, outcome }) => `${actor} ${action} ${outcome}`),
    ['register', 'suspend', 'change', 'move', 'delete', 'restore', 'purge']
      .map((action) => `application ${action} ok`)
      .concat('application restore NOT_FOUND'),
  );
});

await t.test('the list comes in pages', async (t) => {
  for (const id of ['p1', 'p2', 'p3']) await register({ id });
  const first = await list({ limit: 2, search: 'p' });
  t.strictSame(first, (await admin('GET', '/admin/tenants?limit=2&search=p')).body);
  t.match(await list({ cursor: first.nextCursor }), { items: [{ id: 'p3' }], nextCursor: null });
  t.equal((await list()).items.length, 3);
});

await t.test('input is as untrusted as over HTTP', async (t) => {
  await register({ id: 'taken' });
  for (const [attempt, code, message = /./] of [
    [() => register({ id: 'TAKEN' }), 'TENANT_EXISTS'],
    [() => register(), 'VALIDATION_FAILED'],
    [() => register({ id: 'no good' }), 'VALIDATION_FAILED'],
    [() => register({ id: 'a', plan: 'pro' }), 'VALIDATION_FAILED', /plan is unknown/],
    ...['postgres://u@/d?host=/tmp', 'postgres://u@127.0.0.1/d?sslrootcert=/tmp/ca'].map((url) => [
      () => register({ id: 'a', connectionString: url }),
      'VALIDATION_FAILED',
      /connectionString/,
    ]),
    [() => get(), 'VALIDATION_FAILED'],
    [() => get('a\0'), 'VALIDATION_FAILED'],
    [() => change({ id: 'taken' }, {}), 'VALIDATION_FAILED'],
    [() => change('nobody', {}), 'NOT_FOUND'],
    [() => change('taken', { status: 'deleted' }), 'VALIDATION_FAILED'],
    [() => list({ limit: 201 }), 'VALIDATION_FAILED'],
    [() => list({ serach: 'a' }), 'VALIDATION_FAILED', /did you mean "search"/],
    [() => remove('nobody'), 'NOT_FOUND'],
    [() => remove('taken', { purge: 'false' }), 'VALIDATION_FAILED'],
    [() => remove('taken', true), 'VALIDATION_FAILED'],
    [() => restore('taken'), 'TENANT_EXISTS'],
    [() => move('taken', { mode: 'cloud' }), 'VALIDATION_FAILED'],
    [() => move('nobody', { mode: 'schema' }), 'NOT_FOUND'],
  ]) {
    await t.rejects(attempt(), { name: 'LeaseholdError', code, message }, String(attempt));
  }
  t.equal((await get('taken')).status, 'active');
});

await t.test('a move that fails rejects with its code', async (t) => {
  await register({ id: 'extra', mode: 'schema' });
  await byHand(leasehold, 'extra', 'create table by_hand (id integer)');
  await t.rejects(move('extra', { mode: 'shared' }), { code: 'CONFLICT', message: /by_hand/ });
  t.equal((await get('extra')).mode, 'schema');
});
