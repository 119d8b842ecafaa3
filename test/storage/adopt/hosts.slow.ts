import t from 'tap';
import { compileQuery } from '../../../src/index.ts';
import { sql } from '@mikro-orm/core';
import { migratePlacement } from '../../../src/storage/migrate/migrate-placement.ts';
import { databaseWith, load } from '../../drafting/adoption/inspected.ts';
import { otherLogin, startAdopted, trackerSql } from '../../support/adoption.ts';
import { eventually } from '../../support/eventually.ts';
import { hasPgBouncer, startPgBouncer } from '../../support/pgbouncer.ts';
import { ownCluster, query, replicaOf, testDatabase, withParts } from '../../support/postgres.ts';

t.setTimeout(180_000);

const commentById = compileQuery((_, { id }) => sql`select name from comments where id = ${id}`);

/** Both tenants read at once, often enough for their reads to be prepared and pipelined. */
async function assertApart(t, { withTenant }, configuration?) {
  const read = (tenant, id) =>
    withTenant(tenant, ({ em }) => commentById(em, { id }), { configuration });
  for (let round = 0; round < 10; round++) {
    const reads = Array.from({ length: 5 }, () => [
      read('a', 1),
      read('b', 1),
      read('b', 2),
      read('a', 2),
    ]);
    const expected = reads.flatMap(() => [[{ name: 'a' }], [], [{ name: 'b' }], []]);
    t.same(await Promise.all(reads.flat()), expected);
  }
}

t.test('a replica serves adopted tables', async (t) => {
  const primary = await ownCluster(t);
  const replica = await replicaOf(t, primary);
  const db = await primary.testDatabase();
  const app = await startAdopted(t, {
    db,
    server: { replicas: [withParts(db.url, { port: replica.port })] },
  });
  const look = () =>
    app.withTenant(
      'a',
      ({ em }) => em.execute('select name, pg_is_in_recovery() as replica from tasks'),
      { configuration: 'read-only' },
    );
  await eventually(async () => (await look())[0].replica);
  t.same(await look(), [{ name: 'a', replica: true }]);
  await assertApart(t, app, 'read-only');

  await replica.sql('select pg_wal_replay_pause()');
  await app.old(
    'create or replace view "Open Tasks" as select id, name, name as project from tasks',
  );
  t.same(await app.names('a', '"Open Tasks"'), ['a']);
  t.same(
    await look(),
    [{ name: 'a', replica: false }],
    'a replica that lacks a change is passed over',
  );
  await replica.sql('select pg_wal_replay_resume()');
  await eventually(async () => (await look())[0].replica);
});

t.test(
  'adoption works behind a pooler',
  { skip: !hasPgBouncer && 'needs pgbouncer' },
  async (t) => {
    const db = await testDatabase(t);
    const pooler = await startPgBouncer(t, { ...db, poolSize: 4 });
    const app = await startAdopted(t, { db: { ...db, url: pooler.url } });
    await assertApart(t, app);
    await app.old('create table late (name text); grant select on late to public');
    t.equal(await app.names('a', 'late'), 403);
    t.ok((await app.undo()).includes('public.late'));
  },
);

t.test('the login of a requestUrl keeps the grants that it had', async (t) => {
  const db = await testDatabase(t);
  const login = await otherLogin(t, db, 'requests');
  await db.sql(`alter role ${db.owner} nocreaterole`);
  const grants = `grant select on projects, secrets to ${login.name}`;
  const app = await startAdopted(t, {
    db,
    sql: trackerSql() + grants,
    server: { requestUrl: login.url },
  });
  await assertApart(t, app);
  t.equal(await app.names('a', 'secrets'), 403);
  await app.undo();
  t.equal((await login.sql('table projects')).length, 2);
  await t.rejects(login.sql('table tasks'), { code: '42501' });
});

t.test('a restore without privileges serves after a repair and an apply', async (t) => {
  const app = await startAdopted(t);
  const login = app.runtime.addresses.commonLogin;
  await app.db
    .sql(`drop owned by ${login}; revoke usage on schema leasehold_catalog, leasehold_adoption from public;
    revoke all on all tables in schema leasehold_catalog, leasehold_adoption from public`);
  t.not(await app.names('a', 'projects'), 403, 'the map is not blamed');
  const { placements } = await app.runtime.registry.tenants.byName('a');
  await migratePlacement(app.runtime, placements.main, { repair: true });
  await app.apply();
  await assertApart(t, app);
});

t.test('pipelined reads notice a table that is opened meanwhile', async (t) => {
  const app = await startAdopted(t);
  const reading = assertApart(t, app);
  for (let n = 0; n < 5; n++) {
    await app.old(`create table late_${n} (name text); grant select on late_${n} to public`);
    t.equal(await app.names('b', `late_${n}`), 403);
  }
  await reading;
});

t.test('a schema of 300 tables, with chains of 15, is inspected, applied and undone', async (t) => {
  const tables = Array.from({ length: 299 }, (_, n) => {
    const owner =
      n % 15
        ? `parent_id int not null references t${n - 1}`
        : 'account_id int not null references accounts';
    return `create table t${n} (id serial primary key, ${owner}, other_id int references t${Math.floor(n / 2)}, name text);
      insert into t${n} values (1, 1, null, 'a'), (2, 2, null, 'b');`;
  });
  const db = await databaseWith(
    t,
    'create table accounts (id int primary key); insert into accounts values (1), (2)',
  );
  for (const table of tables) await query(db.url, table);
  const started = performance.now();
  const { adopts, entities } = (await load(t, (await db.inspect()).source)).default;
  const app = await startAdopted(t, { db, sql: '', adopts, entities });
  t.comment(`Inspected and applied in ${Math.round(performance.now() - started)} ms.`);
  for (const table of ['t0', 't14', 't298']) t.same(await app.names('b', table), ['b']);
  const planned = async (table) => {
    const { body } = await app.run('a', `explain select from ${table} where id = 1`);
    return Math.max(
      ...[...JSON.stringify(body).matchAll(/SubPlan (\d+)/g)].map(([, n]) => Number(n)),
    );
  };
  t.ok((await planned('t14')) < 50, 'the subplans do not double with each table of the chain');
  t.equal(await app.status('a', 'update t14 set other_id = 2'), 404);
  t.equal((await app.undo()).length, 300);
});
