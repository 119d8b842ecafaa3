import { defineEntity, p, sql } from '@mikro-orm/core';
import t from 'tap';
import { compileQuery } from '../../src/index.ts';
import { startApp } from '../support/app.ts';
import { connectTo, testDatabase } from '../support/postgres.ts';
import { READ_WRITE, startSessions } from '../support/sessions.ts';
import { startStatementSharingProxy } from '../support/statement-sharing-proxy.ts';

const Thing = defineEntity({
  name: 'Thing',
  tableName: 'things',
  properties: { id: p.integer().primary(), value: p.text() },
});

const db = await testDatabase(t);
const admin = await connectTo(t, db.url);
await admin.query(`create extension citext; alter database ${db.database} set timezone = 'UTC'`);
const proxy = await startStatementSharingProxy(t, db.url);

const { register, withTenant } = await startApp(t, {
  modules: [{ name: 'things', managed: false, entities: [Thing] }],
  connections: { maxPerHost: 1 },
});
await register('direct', { connectionString: db.url });
await register('pooled', { connectionString: proxy.url });

const UUID = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';
const NOON = '2020-01-02 12:00:00+00';
const retype = (type, value) => `alter table things alter value type ${type} using ${value}`;

/** The column's first type and value, the change, and a value that must then match the row. */
const CHANGES = {
  'text to citext': ['text', 'ann', retype('citext', 'value'), 'ANN'],
  'date to timestamptz': ['date', '2020-01-02', retype('timestamptz', `'${NOON}'`), NOON],
  'timestamp to timestamptz': [
    'timestamp',
    NOON,
    retype('timestamptz', 'value'),
    '2020-01-02 14:00+02',
  ],
  'an enum that is dropped': ['mood', 'calm', `${retype('text', `'new'`)}; drop type mood`, 'new'],
  'an enum that is replaced': [
    'mood',
    'calm',
    `alter type mood rename to old; create type mood as enum ('new');
     ${retype('mood', `'new'`)}; drop type old`,
    'new',
  ],
  'int to bigint': ['int', '1', retype('bigint', '5000000000'), '5000000000'],
  'int to text': ['int', '1', retype('text', `'one'`), 'one'],
  'real to double precision': ['real', '0.5', retype('float8', '0.1'), '0.1'],
  'varchar to uuid': ['varchar', UUID, retype('uuid', 'value::uuid'), UUID.toUpperCase()],
  'text to a domain': ['text', 'ann', retype('email', 'value'), 'ANN'],
  'a table that is made again': [
    'text',
    'ann',
    `drop table things; create table things as select 1 as id, 'ann'::citext as value`,
    'ANN',
  ],
  'a table that becomes a view': [
    'text',
    'ann',
    `alter table things rename to kept;
     create view things as select id, value::citext from kept`,
    'ANN',
  ],
};

const compiled = compileQuery((_, { value }) => sql`select id from things where value = ${value}`);
const built = compileQuery((em, { value }) => em.qb(Thing).select('id').where({ value }));
const update = compileQuery(
  (_, { value }) => sql`update things set id = id where value = ${value} returning id`,
);
const length = (rows) => rows.length;
const COUNTS = {
  count: (em, value) => em.count(Thing, { value }),
  find: (em, value) => em.find(Thing, { value }).then(length),
  execute: (em, value) =>
    em.execute('select from (select 1) one, things where value = ?', [value]).then(length),
  compiled: (em, value) => compiled(em, { value }).then(length),
  built: (em, value) => built(em, { value }).then(length),
  'a compiled write': (em, value) => update(em, { value }).then(length),
  'in a transaction': (em, value) => em.transactional((em) => compiled(em, { value }).then(length)),
};

for (const [name, [type, first, change, second]] of Object.entries(CHANGES)) {
  await t.test(name, async (t) => {
    for (const [way, count] of Object.entries(COUNTS)) {
      await admin.query(`
        drop table if exists kept cascade; drop table if exists things;
        drop type if exists mood, email; create type mood as enum ('calm');
        create domain email as citext;
        create table things (id int, value ${type}); insert into things values (1, '${first}')`);
      const counts = async (value) => {
        const all = [];
        for (const tenant of ['direct', 'pooled', 'direct', 'pooled'])
          all.push(await withTenant(tenant, ({ em }) => count(em, value)));
        return all;
      };
      t.same(await counts(first), [1, 1, 1, 1], `${way}, before`);
      await admin.query(change);
      t.same(await counts(second), [1, 1, 1, 1], way);
    }
  });
}

/** Gives `run(text, value)` for prepared statements, and `tries()`, the number since the last call. */
function prepared(t) {
  const { open, sent } = startSessions(t, db.url);
  const query = (statement) => open().query(statement, READ_WRITE);
  return {
    run: async (text, value) => (await query({ text, values: [value], prepare: true })).rows,
    tries: () => sent.splice(0).length,
    names: async () => (await query({ text: 'table pg_prepared_statements' })).rows,
  };
}

await t.test('a statement stays prepared, and is sent twice only after a change', async (t) => {
  await admin.query(`create table stable as select 'a'::text as value`);
  const { run, tries, names } = prepared(t);
  const text = 'select from stable where value = $1';
  for (let n = 0; n < 3; n++) await run(text, 'a');
  await admin.query('analyze stable; create index on stable (value)');
  await run(text, 'a');
  t.equal(tries(), 4);
  const kept = (await names()).find(({ statement }) => statement === text);
  t.equal(+kept.generic_plans + +kept.custom_plans, 4);
  await admin.query('alter table stable alter value type citext');
  tries();
  for (let n = 0; n < 3; n++) t.equal((await run(text, 'A')).length, 1);
  t.equal(tries(), 4);
});

await t.test('a type that a statement names is replaced', async (t) => {
  const { run } = prepared(t);
  for (const label of ['old', 'new']) {
    await admin.query(`drop type if exists named; create type named as enum ('${label}')`);
    t.same(await run('select $1::named::text as label', label), [{ label }]);
  }
});

await t.test('a statement whose guard is refused runs unnamed', async (t) => {
  const { run, tries } = prepared(t);
  // `rows` is taken for a table.
  for (let n = 0; n < 3; n++)
    t.equal((await run('select $1::int from rows from (generate_series(1, 1))', 1)).length, 1);
  t.equal(tries(), 4);
});

await t.test('a guard needs no right to the columns that the statement leaves alone', async (t) => {
  await admin.query(`create table partly as select 'a' as open, 'b' as closed;
    revoke all on partly from current_user; grant select (open) on partly to current_user`);
  const { run, tries } = prepared(t);
  t.same(await run('select open from partly where open = $1', 'a'), [{ open: 'a' }]);
  t.equal(tries(), 1);
});

await t.test('a guard is closed with its statement', async (t) => {
  const { open } = startSessions(t, db.url, { connections: { maxStatements: 3 } });
  for (let n = 0; n < 8; n++) {
    const text = `select ${n} from stable where value = $1`;
    await open().query({ text, values: ['a'], prepare: true }, READ_WRITE);
  }
  const guards = `select from pg_prepared_statements where name like '%\\_types'`;
  t.ok((await open().run(guards)).length <= 2);
});
