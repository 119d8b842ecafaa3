import { sql } from '@mikro-orm/core';
import { compileQuery } from 'leasehold';
import t from 'tap';
import { startApp } from '../../support/app.ts';
import { Item, shelves } from '../../support/shelves.ts';

const start = (t, server = {}) =>
  startApp(t, {
    modules: [shelves],
    server: { maxConnections: 1, ...server },
    connections: { maxStatements: 6 },
  });
const prepared = (em) =>
  em.execute(
    'select statement, (generic_plans + custom_plans)::int as runs from pg_prepared_statements',
  );
const notes = compileQuery((em) => em.qb(Item).select('note'));

const { register, withTenant, db, runtime } = await start(t);
const on = (tenant, query) => withTenant(tenant, ({ em }) => query(em));
const alter = async (tenant, change) => {
  const { schema } = (await runtime.registry.tenants.byName(tenant)).placements.main;
  await db.sql(`alter table "${schema}".items ${change}`);
};
for (const [id, mode] of Object.entries({ 1: 'schema', 2: 'schema', 3: 'shared' })) {
  await register(id, { mode });
  await on(id, (em) => em.insert(Item, { id: crypto.randomUUID(), sku: 'x', note: id }));
}

await t.test('a query is prepared once on a connection', async (t) => {
  for (let run = 0; run < 3; run++) await on('3', notes);
  const kept = (await on('3', prepared)).filter(({ statement }) => statement.includes('"note"'));
  t.same(
    kept.map(({ runs }) => runs),
    [3],
  );
});

await t.test('a connection keeps no more statements than its limit', async (t) => {
  const queries = Array.from({ length: 20 }, (_, n) => compileQuery(() => sql`select ${n} as n`));
  for (const [n, query] of [...queries.entries(), ...queries.entries()]) {
    t.same(await on('3', query), [{ n }]);
  }
  t.equal((await on('3', prepared)).length, 6);
});

await t.test('schemas that share a connection get their own rows and types', async (t) => {
  await alter('2', 'alter note drop default, alter note type int using note::int');
  for (let round = 0; round < 3; round++) {
    t.strictSame(await on('1', notes), [{ note: '1' }]);
    t.strictSame(await on('2', notes), [{ note: 2 }]);
    t.strictSame(await on('3', notes), [{ note: '3' }]);
  }
});

await t.test('a prepared query survives a migration', async (t) => {
  const everything = compileQuery(() => sql`select * from items`);
  t.notOk('extra' in (await on('1', everything))[0]);
  await alter('1', 'add extra int default 7');
  t.match(await on('1', everything), [{ extra: 7 }], 'a new column');

  await on('1', notes);
  await alter('1', 'alter note type varchar(10)');
  t.same(await on('1', (em) => em.transactional(notes)), [{ note: '1' }], 'opening a transaction');

  await alter('1', 'alter note type text');
  const later = (em) =>
    em.transactional(async (em) => {
      await em.nativeUpdate(Item, {}, { note: 'changed' });
      return notes(em);
    });
  t.same(await on('1', later), [{ note: 'changed' }], 'in the middle of a transaction');

  const inTransactionOf = (pick) => async (em) => {
    const [opener, reader] = pick(em, em.fork());
    await opener.begin();
    await opener.nativeUpdate(Item, {}, { note: 'changed' });
    const rows = await notes(reader);
    await opener.commit();
    return rows;
  };
  for (const [name, type, pick] of [
    ["in a fork's transaction", 'varchar(20)', (_, fork) => [fork, fork]],
    ["in another EntityManager's transaction", 'text', (em, fork) => [em, fork]],
  ]) {
    // The first run may only find that the statement is out of date. The second prepares it again.
    for (let run = 0; run < 2; run++) await on('1', notes);
    await alter('1', `alter note type ${type}`);
    t.same(await on('1', inTransactionOf(pick)), [{ note: 'changed' }], name);
  }

  const byExtra = compileQuery((_, { extra }) => sql`select sku from items where extra = ${extra}`);
  t.same(await on('1', (em) => byExtra(em, { extra: 7 })), [{ sku: 'x' }]);
  await alter('1', 'alter extra type text');
  t.same(await on('1', (em) => byExtra(em, { extra: '7' })), [{ sku: 'x' }], "a parameter's type");
});

await t.test('with preparedStatements off, no statement is named', async (t) => {
  const { register, withTenant } = await start(t, { preparedStatements: false });
  await register('a');
  await withTenant('a', async ({ em }) => {
    await em.insert(Item, { id: crypto.randomUUID(), sku: 'x', note: 'a' });
    t.same([await notes(em), await em.transactional(notes)], [[{ note: 'a' }], [{ note: 'a' }]]);
    t.same(await prepared(em), []);
  });
});
