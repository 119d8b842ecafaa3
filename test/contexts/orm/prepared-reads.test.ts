import t from 'tap';
import { neverPrepare, preparedRead } from '../../../src/contexts/orm/prepared-reads.ts';
import { startApp } from '../../support/app.ts';
import { Item, shelves } from '../../support/shelves.ts';

/** `sent` gives the text that PostgreSQL received, and `failing` puts it in an error. */
const probes = {
  name: 'probes',
  migrations: [
    {
      name: '001',
      up: `
        create view sent as select current_query() as text;
        create function fail() returns text language plpgsql
          as $$ begin raise exception '%', current_query(); end $$;
        create view failing as select fail()`,
    },
  ],
};

const { register, withTenant, db } = await startApp(t, {
  modules: [shelves, probes],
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
  const reads = prepared.filter(({ statement }) => /^select .* from "items"/.test(statement));
  t.equal(reads.length, 1);
  t.notMatch(reads[0].statement, /it'/);
});

await t.test('a read that works only with its values inlined still works', (t) =>
  withTenant('a', async ({ em }) => {
    for (let round = 0; round < 2; round++) {
      t.same(await em.execute('select interval ? as value', ['1 day']), [{ value: '1 day' }]);
      for (const cast of ['?::interval day', 'cast(? as INTERVAL hour to minute)']) {
        const inlined = await em.execute(`select ${cast.replace('?', "'30'")} as value`);
        t.same(await em.execute(`select ${cast} as value`, ['30']), inlined, cast);
      }
      t.same(await em.execute('select ? is null as value', ['x']), [{ value: false }]);
      t.strictSame(await em.execute('select ? as n, ? as text', [1, '1']), [{ n: 1, text: '1' }]);
    }
    await t.rejects(em.findOne(Item, 'no uuid'), { code: '22P02' });
  }),
);

await t.test('a read is inlined if it is long, or has many values or unusual ones', (t) =>
  withTenant('a', async ({ em }) => {
    const sent = async (condition, values) =>
      (await em.execute(`select text from sent where ${condition}`, values))[0]?.text;
    t.match(await sent(`? <> ''`, ['x']), '$1', 'an ordinary read is prepared');
    t.match(await sent(`? <> '${'-'.repeat(4000)}'`, ['x']), "'x'");
    const withValues = (count) => {
      const list = [...Array(count - 1).keys()];
      return sent(`? <> '' and 0 in (${list.map(() => '?')})`, ['x', ...list]);
    };
    t.match(await withValues(64), '$64', 'so is one with a list as long as a page');
    t.match(await withValues(65), "'x'");
    t.match(await sent(`? <> '' and 'y' in (?)`, ['x', ['y']]), "'x'");
    t.same(await em.execute('select ?? from items', ['sku']), [{ sku: "it's" }]);
  }),
);

await t.test('a select that calls an unknown function is not taken for a plain read', (t) =>
  withTenant('a', async ({ em }) => {
    const [{ text }] = await em.execute('select text, md5(?) from sent', ['x']);
    t.match(text, "md5('x')");
  }),
);

await t.test('a read is not sent again after an error that inlining cannot cure', (t) =>
  withTenant('a', ({ em }) =>
    t.rejects(em.execute(`select * from failing where ? <> ''`, ['x']), { message: /\$1 <> ''/ }),
  ),
);

await t.test('a read inside a transaction is inlined at once, and stays inside it', (t) =>
  withTenant('a', async ({ em }) => {
    await em.begin();
    const read = em.fork().execute('select interval ? as span', ['1 day']);
    t.same(await read, [{ span: '1 day' }], "in the lease's");
    await em.rollback();

    const fork = em.fork();
    await fork.begin();
    await fork.insert(Item, { id: crypto.randomUUID(), sku: 'uncommitted' });
    t.equal(await fork.count(Item, { sku: 'uncommitted' }), 1, "in a fork's");
    await fork.rollback();
  }),
);

await t.test('a read that cannot be prepared is remembered, in a cache of limited size', (t) =>
  withTenant('a', async ({ em }) => {
    const read = ['select interval ? as remembered', ['1 day']];
    await em.execute(...read);
    t.notOk(preparedRead(em.getPlatform(), ...read));
    for (let n = 0; n < 2000; n++) neverPrepare({ text: `select ${n} as filler` });
    t.ok(preparedRead(em.getPlatform(), ...read));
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

await t.test('a number means the same as a parameter as it does in the text', (t) =>
  withTenant('a', async ({ em }) => {
    const pairs = '(select 1 as a, 9 as b union all select 2, 8) v';
    const reads = [
      'select 7 / ? as value',
      'select 1 + ?, 2 - ?::int4',
      'select 3 * ? > 2 as value',
      'select ?',
      `select a from ${pairs} where a in (?, 5) or b between ? and 8 order by a`,
      `select a from ${pairs} order by ?`,
      `select a, b from ${pairs} order by -?`,
      `select a, b from ${pairs} order by (?)`,
      `select a + ? as sum from ${pairs} group by a + ? order by 1`,
      `select a from ${pairs} order by a limit ?`,
      `select a from ${pairs} where a in ((select 1 union select 2) order by ? desc limit 1)`,
    ];
    const outcome = (read) => read.catch(({ code }) => code);
    for (const number of [
      1,
      2,
      -2,
      0,
      1.5,
      1e-7,
      2 ** 31 - 1,
      2 ** 31,
      -(2 ** 31),
      2 ** 53,
      1e21,
    ]) {
      const prepared = [];
      const inlined = [];
      for (const read of reads) {
        const values = read.match(/\?/g).map(() => number);
        prepared.push(await outcome(em.execute(read, values)));
        inlined.push(await outcome(em.transactional((em) => em.execute(read, values))));
      }
      t.strictSame(prepared, inlined, String(number));
    }
  }),
);
