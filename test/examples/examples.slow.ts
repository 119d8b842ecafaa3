import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { testDatabase } from '../support/postgres.ts';
import { runExample } from './run-example.ts';

t.test("notes: the plugin in one's own application, in under 60 lines", async (t) => {
  const source = readFileSync(join(import.meta.dirname, '../../examples/notes/app.ts'), 'utf8');
  t.ok(source.split('\n').length < 60);
  const call = await runExample(t, 'notes', await testDatabase(t));
  for (const id of ['a', 'b']) await call('admin', '/admin/tenants', { id });
  const { status, body: note } = await call('a', '/v1/notes', { text: 'mine' });
  t.equal(status, 201);
  t.same((await call('a', '/v1/notes')).body, [{ id: note.id, text: 'mine' }]);
  t.same((await call('b', '/summary')).body, { tenant: 'b', notes: 0 });
  t.equal((await call(undefined, '/summary')).status, 401);
});

t.test("graphql: resolvers and loaders run on their own request's lease", async (t) => {
  const call = await runExample(t, 'graphql', await testDatabase(t));
  const tenants = { a: 'shared', b: 'shared', c: 'schema', d: 'database' };
  const ask = async (id, query) => (await call(id, '/graphql', { query })).body;
  for (const [id, mode] of Object.entries(tenants)) {
    await call('admin', '/admin/tenants', { id, mode });
    for (const n of [1, 2])
      await ask(id, `mutation { addBook(title: "${n}", author: "${id}${n}") { title } }`);
  }
  const askers = Array(10).fill(Object.keys(tenants)).flat();
  const booksOf = (id) => ['1', '2'].map((title) => ({ title, author: { name: id + title } }));
  t.same(
    await Promise.all(askers.map((id) => ask(id, '{ books { title author { name } } }'))),
    askers.map((id) => ({ data: { books: booksOf(id) } })),
  );
  t.equal((await call(undefined, '/graphql', { query: '{ books { title } }' })).status, 401);
  t.equal((await call('nobody', '/graphql', { query: '{ books { title } }' })).status, 403);
  t.equal((await call('admin', '/admin/pool')).body.contexts.leased, 0);
});

// The fallback PostgreSQL has no pg_dump, and one that is installed may be too old for it.
const SCHEMA_DUMP = `
  with spaces as (select * from pg_namespace where nspname !~ '^(pg_toast|pg_catalog$|information_schema$)'),
    relations as (select c.* from pg_class c join spaces n on n.oid = relnamespace)
  select concat_ws(' ', 'schema', nspname, nspacl) as line from spaces
  union all select concat_ws(' ', oid::regclass, relkind, relowner, relacl, reloptions, relrowsecurity, pg_get_indexdef(oid)) from relations
  union all select concat_ws(' ', attrelid::regclass, attname, format_type(atttypid, atttypmod), attnotnull, pg_get_expr(adbin, adrelid))
    from pg_attribute join relations r on r.oid = attrelid left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum) where attnum > 0
  union all select conname || pg_get_constraintdef(oid) from pg_constraint where connamespace in (select oid from spaces)
  union all select oid::regprocedure::text from pg_proc where pronamespace in (select oid from spaces)
  union all select oid::regtype::text from pg_type where typnamespace in (select oid from spaces)
  union all select tgname from pg_trigger union all select polname from pg_policy
  union all select extname from pg_extension union all select evtname from pg_event_trigger
  union all select datacl::text from pg_database where datname = current_database()
  order by 1`;

/** Two databases from one dump, of which `south` is then changed, and a login that only reads. */
async function serveFleet(t, dump, change) {
  const db = await testDatabase(t);
  const reader = `${db.owner}_reader`;
  await db.sql(`set role ${db.owner}; create role ${reader} login password 'reader'`);
  const databases = ['north', 'south'].map((id) => `${db.owner}_${id}`);
  for (const name of databases) {
    await db.sql(`create database ${name} owner ${db.owner}`);
    await db.sql(
      `${dump}; grant select on all tables in schema public to ${reader}`,
      undefined,
      name,
    );
  }
  await db.sql(change, undefined, databases[1]);
  const schemas = () => Promise.all(databases.map((name) => db.sql(SCHEMA_DUMP, [], name)));
  const before = await schemas();
  const FLEET_URL = `postgres://${reader}:reader@${new URL(db.url).host}/${db.owner}_{id}`;
  const call = await runExample(t, 'existing-fleet', db, { FLEET_URL });
  const figures = await Promise.all(
    ['north', 'south'].map(async (id) => (await call(id, '/v1/figures')).body),
  );
  t.match(JSON.stringify(before[1]), /order_details unit_price real/);
  t.same(await schemas(), before, 'the schemas are as they were');
  return figures;
}

t.test('existing fleet: each database gives its own figures', async (t) => {
  const dump = `
    create table orders (order_id smallint primary key, shipped_date date);
    create table order_details (order_id smallint, product_id smallint, unit_price real, quantity smallint);
    insert into orders values (1, null); insert into order_details values (1, 1, 9.8, 2)`;
  t.same(await serveFleet(t, dump, 'update order_details set quantity = 3'), [
    { orders: 1, unshipped: 1, units: 2, totalCents: 1960 },
    { orders: 1, unshipped: 1, units: 3, totalCents: 2940 },
  ]);
});

const { NORTHWIND_DIR } = process.env;

t.test(
  'existing fleet: two Northwinds',
  { skip: !NORTHWIND_DIR && 'NORTHWIND_DIR is unset' },
  async (t) => {
    const dump = readFileSync(join(NORTHWIND_DIR, 'northwind.sql'), 'utf8');
    const change = `insert into orders (order_id) values (1); insert into order_details values (1, 1, 2.5, 4, 0)`;
    t.same(await serveFleet(t, dump, change), [
      { orders: 830, unshipped: 21, units: 51_317, totalCents: 135_445_859 },
      { orders: 831, unshipped: 22, units: 51_321, totalCents: 135_446_859 },
    ]);
  },
);
