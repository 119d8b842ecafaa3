import { randomBytes } from 'node:crypto';
import t from 'tap';
import { keyUse, rotateKeys } from '../../src/registry/rotate-keys.ts';
import { startApp } from '../support/app.ts';
import { bodies, notes } from '../support/notes.ts';
import { testDatabase, withParts } from '../support/postgres.ts';

const theirs = await testDatabase(t);
const one = await startApp(t, { modules: [notes()], logLevel: 'trace' });
const { admin, db } = one;
const { password } = new URL(theirs.url);
const acme = await one.register('acme', { connectionString: theirs.url });
await acme('POST', '/v1/notes', { body: 'kept' });

await t.test('a connection string is in no reply, log or plain column', async (t) => {
  const patch = (parts) =>
    admin('PATCH', '/admin/tenants/acme', { connectionString: withParts(theirs.url, parts) });
  const replies = [
    await patch({ password: `${password}-wrong` }),
    await patch({ pathname: 'postgres' }),
    await patch({}),
    await admin('GET', '/admin/tenants'),
    await admin('GET', '/admin/audit'),
  ];
  t.same(
    replies.map(({ status }) => status),
    [422, 409, 200, 200, 200],
  );
  t.same(await bodies(acme), ['kept'], 'a wrong address is not stored');
  const [{ registry }] = await db.sql(
    `select schema_to_xml('leasehold', true, false, '')::text as registry`,
  );
  t.match(registry, /acme/);
  const everything = JSON.stringify([replies, one.logs, registry]);
  for (const secret of [
    password,
    one.runtime.registry.deployment.loginSecret,
    one.config.secretKeys[0],
  ])
    t.notOk(everything.includes(secret));
});

await t.test('keys rotate while tenants are served', async (t) => {
  const [oldKey, newKey] = [one.config.secretKeys[0], randomBytes(32).toString('base64')];
  await t.rejects(startApp(t, { like: one, secretKeys: [newKey] }), /None of "secretKeys" opens/);
  const both = await startApp(t, { like: one, secretKeys: [newKey, oldKey] });
  const counts = async () => (await keyUse(both.runtime.registry)).map(({ secrets }) => secrets);
  t.same(await counts(), [0, 2]);
  const [result, served] = await Promise.all([
    rotateKeys(both.runtime.registry),
    bodies(both.as('acme')),
  ]);
  t.same([result, served], [{ resealed: 2 }, ['kept']]);
  t.same(await counts(), [2, 0]);
  t.same(await rotateKeys(both.runtime.registry), { resealed: 0 });
  t.same(await bodies((await startApp(t, { like: one, secretKeys: [newKey] })).as('acme')), [
    'kept',
  ]);

  await db.sql(
    'update leasehold.placements set connection = (select login_secret from leasehold.deployment)',
  );
  t.same(
    (await keyUse(both.runtime.registry)).at(-1),
    { key: null, secrets: 1 },
    'a copied value does not open',
  );
  await t.rejects(rotateKeys(both.runtime.registry), /connection string of placement/);
});
