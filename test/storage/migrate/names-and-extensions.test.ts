import t from 'tap';
import { eventually, startApp } from '../../support/app.ts';
import { create, notes, sqlIn } from '../../support/notes.ts';

const PEOPLE = `
  create table people (tenant_id uuid, email citext, primary key (tenant_id, email));
  insert into people select gen_random_uuid(), unnest(array['Ann@Example.com', 'bob@example.com'])`;
const KEEP_ANN = `delete from people where email <> 'ann@example.com'`;

let later;
const migrations = [
  { name: '001', up: `${create.up}; ${PEOPLE}` },
  { name: '002', up: (context) => later(context) },
];
const app = await startApp(t, { modules: [{ ...notes(), extensions: ['citext'], migrations }] });
const inPublic = (text) => app.db.sql(`set role ${app.db.owner}; ${text}`);
await inPublic(`create table scratch (); create collation plain from "C"`);

let tenants = 0;
/** Registers a tenant whose last migration is `up`. Returns the emails that are left, or the error. */
async function run(up) {
  later = typeof up === 'string' ? ({ query }) => query(up) : up;
  const id = `t${++tenants}`;
  const { status, body } = await app.admin('POST', '/admin/tenants', { id, mode: 'schema' });
  if (status !== 201) return body.detail;
  return (await sqlIn(app, id, 'select email from people order by 1')).map(({ email }) => email);
}

await t.test('a statement that meets public still compares as the extension does', async (t) => {
  const block = (body) => `do $$ begin drop table if exists scratch; ${body}; end $$`;
  t.same(await run(block(KEEP_ANN)), ['Ann@Example.com']);
  for (const body of [
    `delete from people where strpos(email, 'ann') = 0`,
    `alter table people add check (email <> 'EVE')`,
    'alter table people add other citext',
  ])
    t.match(await run(block(body)), /only the schema public has.*split the statement/, body);
  t.same(await app.db.sql(`select from pg_namespace where nspname ~ 'stand_ins'`), []);
  t.same(await inPublic('table scratch'), []);
});

await t.test('what another session does in public is not held against a statement', async (t) => {
  const meanwhile = async ({ query }) => {
    await inPublic(`create table gate (open boolean); insert into gate values (false)`);
    const waiting = query(`do $$ begin
      perform pg_advisory_lock(7);
      while not (select open from public.gate) loop perform pg_sleep(0.01); end loop;
      alter table people add other citext; ${KEEP_ANN}; end $$`);
    await eventually(async () => (await app.db.sql(`select from pg_locks where objid = 7`))[0]);
    await inPublic(`comment on collation plain is 'changed'; update gate set open = true`);
    await waiting;
  };
  t.same(await run(meanwhile), ['Ann@Example.com']);
});

await t.test('what appears in public during a migration is safe from it', async (t) => {
  const appearing = async ({ query }) => {
    await inPublic('create table recent (n int)');
    await query(`do $$ begin drop table if exists recent; end $$`);
    await inPublic('create index recent_n on recent (n)');
    await query(`do $$ begin drop index if exists recent_n; end $$; ${KEEP_ANN}`);
  };
  t.same(await run(appearing), ['Ann@Example.com']);
  t.same(await inPublic(`select to_regclass('recent_n')::text as name`), [{ name: 'recent_n' }]);
});

await t.test('a migration that asks for a name does not find it in public', async (t) => {
  const block = `do $$ begin if to_regclass('scratch') is null then ${KEEP_ANN}; end if; end $$`;
  t.same(await run(block), ['Ann@Example.com']);
  const asking = async ({ query }) => {
    const [{ found }] = await query('select to_regtype($1) as found', ['scratch']);
    if (!found) await query(KEEP_ANN);
  };
  t.same(await run(asking), ['Ann@Example.com']);
});

await t.test('a function in public can be replaced on purpose', async (t) => {
  const replace = `create or replace function public.nobody() returns citext language sql return ''::citext`;
  await inPublic(replace);
  t.same(await run(`${replace}; ${KEEP_ANN}`), ['Ann@Example.com']);
});

await t.test('one block can install the first extension and use it', async (t) => {
  const up = `do $$ begin create extension if not exists citext schema public;
    alter table notes add email citext; end $$`;
  const fresh = await startApp(t, { modules: [notes({ name: '002', up })] });
  await t.resolves(fresh.register('acme', { mode: 'schema' }));
});
