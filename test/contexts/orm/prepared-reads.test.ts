import t from 'tap';
import { startApp } from '../../support/app.ts';
import { Item, shelves } from '../../support/shelves.ts';

const { register, withTenant, db } = await startApp(t, {
  modules: [shelves],
  server: { maxConnections: 1 },
});
for (const id of ['a', 'b'])
  await (
    await register(id)
  )('POST', '/v1/items', { sku: "it's", note: id });

await t.test("one prepared read serves every tenant, and holds nobody's values", async (t) => {
  for (const tenant of ['a', 'b', 'a']) {
    t.equal((await withTenant(tenant, ({ em }) => em.findOne(Item, { sku: "it's" }))).note, tenant);
  }
  const prepared = await withTenant('b', ({ em }) => em.execute('table pg_prepared_statements'));
  const reads = prepared.filter(({ statement }) => statement.includes('from "items"'));
  t.equal(reads.length, 1);
  t.notMatch(reads[0].statement, /it'/);
});

await t.test('a read that works only with its values inlined still works', (t) =>
  withTenant('a', async ({ em }) => {
    for (let round = 0; round < 2; round++) {
      t.same(await em.execute('select interval ? as value', ['1 day']), [{ value: '1 day' }]);
      t.same(await em.execute('select ? is null as value', ['x']), [{ value: false }]);
      t.strictSame(await em.execute('select ? as n, ? as text', [1, '1']), [{ n: 1, text: '1' }]);
    }
    await t.rejects(em.findOne(Item, 'no uuid'), { code: '22P02' });
  }),
);

await t.test("a prepared read outlives a change of its column's type", async (t) => {
  const count = (note) => withTenant('a', ({ em }) => em.count(Item, { note }));
  t.equal(await count('a'), 1);
  await db.sql(
    `alter table leasehold_shared.items alter note drop default, alter note type int using 7`,
  );
  t.equal(await count('7'), 1);
});
