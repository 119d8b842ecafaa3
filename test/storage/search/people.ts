import { defineEntity, p, raw, sql } from '@mikro-orm/core';
import { compileQuery } from '../../../src/index.ts';
import { eventually } from '../../support/eventually.ts';

const index = (name, definition) => ({
  name,
  expression: `create index ${name} on people ${definition}`,
});

const Team = defineEntity({
  name: 'Team',
  properties: { id: p.integer().primary().autoincrement(false), title: p.text() },
});

/** A plain entity with an index of each kind that row-level security keeps from being used. */
export const Person = defineEntity({
  name: 'Person',
  tableName: 'people',
  properties: {
    id: p.integer().primary().autoincrement(false),
    code: p.text(),
    name: p.text(),
    email: p.text(),
    handle: p.text().columnType('citext').index(),
    tags: p.array(),
    data: p.json(),
    bio: p.text(),
    balance: p.decimal().precision(12).scale(2).index(),
    state: p.enum(['open', 'closed', 'flagged']).nativeEnumName('person_state').index(),
    seen: p.datetime().index(),
    host: p.text().columnType('inet'),
    default: p.boolean().default(true),
    team: () => p.manyToOne(Team),
  },
  indexes: [
    index('people_code', '(code text_pattern_ops)'),
    index('people_name', 'using gin (name gin_trgm_ops)'),
    index('people_email', '(lower(email))'),
    index('people_host', 'using gist (host inet_ops)'),
    { properties: ['tags'], type: 'gin' },
    { properties: ['data'], type: 'gin' },
    { properties: ['bio'], type: 'fulltext' },
  ],
});

export const people = {
  name: 'people',
  extensions: ['pg_trgm', 'citext'],
  entities: [Person, Team],
};

/** The columns of `count` people. Each tenant gets the same ones. */
export const manyPeople = (count) => `
  insert into team (id, title) values (1, 'red'), (2, 'blue');
  insert into people (team_id, id, code, name, email, handle, tags, data, bio, balance, state, seen, host)
  select 1 + n % 2, n, 'c' || n || '-', md5('name' || n), 'User' || n || '@Example.com', 'Handle' || n, array['t' || n, 'all'],
    jsonb_build_object('k', n), 'likes w' || n, n * 1.25,
    (case when n % 10000 = 500 then 'flagged' when n % 2 = 0 then 'open' else 'closed' end)::person_state,
    '2020-01-01'::timestamptz + n * interval '1 day', '10.0.0.0'::inet + n
  from generate_series(1, ${count}) n`;

const EMAIL = 'user500@example.com';
/** Eight characters from the middle of person 500's name. */
const PART = '%6b8bdda9%';
const find = (where) => (em) => em.find(Person, where, { orderBy: { id: 'asc' } });
const execute = (text, values?) => (em) => em.execute(text, values);

/** Look-ups that a lease and a plain EntityManager can both run. Each finds person 500 first. */
export const LOOK_UPS = {
  'a prefix': find({ code: { $like: 'c500-%' } }),
  trigrams: find({ name: { $ilike: PART } }),
  'lower(email)': (em) => em.find(Person, { [raw('lower(email)')]: EMAIL }),
  citext: find({ handle: 'HANDLE500' }),
  'array containment': find({ tags: { $contains: ['t500'] } }),
  'jsonb containment': execute('select id from people where data @> ?', ['{"k": 500}']),
  'full text': find({ bio: { $fulltext: 'w500' } }),
  'a numeric': find({ balance: '625.00' }),
  'a rare enum value': find({ state: 'flagged' }),
  'a time beside a date': execute(
    `select id from people where seen >= date '2020-01-01' + 500 and seen < date '2020-01-01' + 501`,
  ),
  'a network': execute(`select id from people p where p.host <<= '10.0.1.244/32'`),
  'the id alone': execute('select id from people where id = ?', [500]),
  'a query builder': (em) => em.qb(Person).select('id').where({ handle: 'handle500' }).execute(),
  Kysely: (em) =>
    em.getKysely().selectFrom('people').select('id').where('name', 'like', PART).execute(),
  'a join and a subquery': execute(
    `with found as (select id from people where lower(email) = ?)
     select people.id from found join people using (id) where people.balance = 625`,
    [EMAIL],
  ),
  'a populated relation': (em) =>
    em.find(Person, { name: { $ilike: PART } }, { populate: ['team'] }),
  'a condition on a relation': find({ handle: 'handle500', team: { title: 'red' } }),
  'a subquery on another table': execute(
    `select id from people where lower(email) = ? and team_id in (select id from team)`,
    [EMAIL],
  ),
  'a renamed column': execute(
    `with s as (select id, name as label from people) select id from s where label like ? fetch first 5 rows only`,
    [PART],
  ),
  'a column named default': find({ handle: 'handle500', default: true }),
  'a later statement of a transaction': (em) =>
    em.transactional(async (em) => {
      await em.execute('select 1');
      return em.find(Person, { name: { $like: PART } }, { lockMode: 3 });
    }),
  'a stream': (em) => Array.fromAsync(em.stream(Person, { where: { name: { $like: PART } } })),
  'a delete': async (em) => {
    await em.execute('delete from people where lower(email) = ?', ['nobody']);
    return [{ id: 500 }];
  },
};

export const compiledLookUp = compileQuery(
  (_, { email }) => sql`select id from people where lower(email) = ${email}`,
);

/**
 * Runs `work`, and counts the pages of the table and its indexes that it reads. `execute` must use
 * the connection that `work` uses, because a session reports its own statistics.
 */
export async function pagesRead(execute, table, work) {
  const count = async () => {
    await execute('select pg_stat_force_next_flush()');
    const [{ pages }] = await execute(
      `select (heap_blks_hit + heap_blks_read + idx_blks_hit + idx_blks_read)::int as pages
       from pg_statio_user_tables where relid = '${table}'::regclass`,
    );
    return pages;
  };
  const before = await count();
  const result = await work();
  return { result, pages: (await count()) - before };
}

/** Runs SQL as the superuser, bound to a tenant, and waits until its reads are in the statistics. */
export async function load({ runtime, db }, id, text) {
  const { key, placements } = await runtime.registry.tenants.byName(id);
  const { database, schema } = placements.main;
  const sql = (text) => db.sql(text, undefined, database ?? undefined);
  await sql(`set application_name = loader; set search_path = "${schema}", public;
    set leasehold.tenant = '${key}'; ${text}`);
  await eventually(async () => {
    const loaders = `select from pg_stat_activity where datname = current_database() and application_name = 'loader'`;
    return (await sql(loaders)).length === 0;
  });
}

/** Leaves the statistics exact, and keeps autovacuum away while pages are counted. */
export const ANALYZE = `
  alter table people set (autovacuum_enabled = off);
  alter table people alter state set statistics 1000; analyze people, team`;

/** Also does what autovacuum would do for the GIN indexes after rows were inserted. */
export const SETTLE = `
  select gin_clean_pending_list(indexrelid) from pg_index join pg_class c on c.oid = indexrelid
    where indrelid = 'people'::regclass and relam = (select oid from pg_am where amname = 'gin');
  ${ANALYZE}`;
