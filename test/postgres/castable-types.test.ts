import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { doctor, startDeployment } from '../doctor/setup.ts';

const Person = defineEntity({
  name: 'Person',
  properties: { id: p.integer().primary(), name: p.text() },
});

async function start(t) {
  const app = await startDeployment(t, {
    modules: [{ name: 'people', managed: false, entities: [Person] }],
  });
  await app.asOwner(`
    create schema "Old one"; create table "Old one".person as select 1 as id, 'Ann' as name`);
  await app.register('old', { schema: 'Old one' });
  const inLease = (work) => app.withTenant('old', ({ em }) => work(em));
  return { ...app, inLease, count: () => inLease((em) => em.count(Person, { name: 'ann' })) };
}

await t.test("an unmanaged schema's column that becomes citext is compared as one", async (t) => {
  const { asOwner, count, config, db } = await start(t);
  t.equal(await count(), 0);
  await asOwner('create extension citext; alter table "Old one".person alter name type citext');
  t.equal(await count(), 1);
  await db.sql('create extension pg_buffercache');
  t.equal(await count(), 1, "an extension's own view changes nothing");
  t.same((await doctor(config)).findings, []);
});

await t.test('a schema with tables stays off the path, and doctor names its type', async (t) => {
  const { asOwner, count, inLease, config, db } = await start(t);
  await asOwner('create extension citext; create table public.secret (name citext)');
  await t.rejects(
    inLease((em) => em.execute('select * from secret')),
    { code: '42P01' },
  );
  t.same((await doctor(config)).findings, [], 'the tenant has no such column');
  await asOwner(`
    create domain "Old one".email as citext;
    alter table "Old one".person alter name type "Old one".email`);
  t.match((await doctor(config)).findings, [
    { check: 'storage', problem: /compare citext columns .* is in public/, tenants: ['old'] },
  ]);
  await db.sql('create schema extensions; alter extension citext set schema extensions');
  t.match((await doctor(config)).findings, [{ problem: /is in extensions, .* may not use it/ }]);
  await db.sql('grant usage on schema extensions to public');
  t.equal(await count(), 1);
  t.same((await doctor(config)).findings, []);
});

await t.test('citext in pg_catalog does not put built-in names behind the tenant', async (t) => {
  const { db, inLease } = await start(t);
  await db.sql('create extension citext schema pg_catalog');
  t.same(await inLease((em) => em.execute('show search_path')), [{ search_path: '"Old one"' }]);
});
