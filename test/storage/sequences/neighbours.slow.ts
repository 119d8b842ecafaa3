import { PassThrough } from 'node:stream';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { exportTenant } from '../../../src/fleet/archive/export-tenant.ts';
import { OwnerSession } from '../../../src/postgres/owner-session.ts';
import { Transfer } from '../../../src/storage/copy/transfer.ts';
import { describeSequences } from '../../../src/storage/sequences/describe-sequences.ts';
import { raiseSequence } from '../../../src/storage/sequences/raise-sequence.ts';
import { doctor } from '../../doctor/setup.ts';
import { ahead } from '../../fleet/move/awkward.ts';
import { eventually, MODES } from '../../support/app.ts';
import { byHand, gate, importArchive, move } from '../../support/notes.ts';
import { hasPgBouncer, startPgBouncer } from '../../support/pgbouncer.ts';
import { connectTo, testDatabase, withParts } from '../../support/postgres.ts';
import { failedWith, moduleOf, startWith, SUCCEEDED, table } from './setup.ts';

const TABLES = `${table('items', 'serial')}
  ${table('cached', 'bigint generated always as identity (cache 20)')}`;
const FAR = 50_000_000;

const vault = { ...moduleOf(table('papers', 'serial')), name: 'vault', privateDatabase: true };

const LOCK_WAITS = `select from pg_locks where not granted and mode = 'AccessExclusiveLock'
  and database = (select oid from pg_database where datname = current_database())`;

/** Inserts a row in a transaction that stays open until the returned function is called. */
async function holdOpen(app, id) {
  const held = gate();
  const done = app.withTenant(id, ({ em }) =>
    em.transactional(async (tx) => {
      await tx.execute('insert into items default values');
      await held.pass();
    }),
  );
  await eventually(() => held.arrived > 0);
  return () => {
    held.open();
    return done;
  };
}

await t.test('ids only grow in all nine directions, while everyone inserts', async (t) => {
  const db = await testDatabase(t);
  await db.sql(`create database ${db.database}_far owner ${db.owner}`);
  const servers = {
    main: { url: db.url },
    far: { url: withParts(db.url, { pathname: `${db.database}_far` }) },
  };
  const app = await startWith(t, TABLES, { db, servers });
  await app.register('acme');
  await app.register('near');
  await app.register('distant', { server: 'far' });
  let stopped = false;
  const writers = ['acme', 'near', 'distant'].flatMap((id) =>
    ['items', 'cached'].map(async (name) => {
      const given = [];
      while (!stopped) {
        given.push(await app.add(id, name));
        // The moving tenant is the faster one, so that every target is behind.
        if (id !== 'acme') await sleep(5);
      }
      return { id, name, given };
    }),
  );
  const moving = (async () => {
    const route = 'shared schema schema database database shared database schema shared';
    for (const [n, mode] of route.split(' ').entries()) {
      if (n % 2 === 0) await byHand(app, 'acme', `select setval('items_id_seq', ${(n + 1) * FAR})`);
      t.match(await move(app, 'acme', { mode, server: n % 2 ? 'main' : 'far' }), SUCCEEDED, mode);
    }
  })().finally(() => (stopped = true));
  const [, ...written] = await Promise.all([moving, ...writers]);
  for (const { id, name, given } of written) {
    t.ok(given.length > 10);
    t.ok(
      String(await app.ids(id, name)) === String(given),
      `${name} of ${id} are as given, in order`,
    );
  }
});

await t.test('raising', async (t) => {
  const db = await testDatabase(t);
  const connect = async () => new OwnerSession(await connectTo(t, db.url));
  const [one, two] = [await connect(), await connect()];
  await one.query('create schema s; create sequence s.numbers');
  const query = async (text, values?) => (await one.query(text, values)).rows;
  const [sequence] = await describeSequences(query, 's');
  const last = async () => BigInt((await query('select last_value from s.numbers'))[0].last_value);

  await t.test('never sets back a sequence that gets past the goal meanwhile', async (t) => {
    await two.query(`begin; select nextval('s.numbers')`);
    const raised = raiseSequence(one, { sequence, reached: 1n, goal: 5_000_000n });
    await eventually(async () => (await db.sql(LOCK_WAITS)).length > 0);
    await two.query(`select setval('s.numbers', 6000000); commit`);
    await raised;
    t.equal(await last(), 6_000_000n);
  });

  await t.test('twice at once does not go twice as far', async (t) => {
    const raise = { sequence, reached: 6_000_000n, goal: 6_200_000n };
    await Promise.all([raiseSequence(one, raise), raiseSequence(two, raise)]);
    t.equal(await last(), 6_200_001n);
  });
});

await t.test("a neighbour's open transaction", async (t) => {
  const app = await startWith(t, TABLES);
  await app.register('slow');
  await app.register('quick');

  await t.test('does not hold up a short raise', async (t) => {
    await app.register('short', { mode: 'schema' });
    await app.run('short', 'insert into items (id) values (100000)');
    const release = await holdOpen(app, 'slow');
    t.match(await move(app, 'short', { mode: 'shared' }), SUCCEEDED);
    t.equal(await app.add('short', 'items'), 100_001);
    await release();
  });

  for (const [n, moment] of ['before the move', 'just before the pause'].entries()) {
    await t.test(`holds up only the move, for an id stored ${moment}`, async (t) => {
      const [id, far] = [`long-${n}`, (n + 1) * FAR];
      await app.register(id, { mode: 'schema' });
      const insert = () => app.run(id, `insert into items (id) values (${far})`);
      if (n === 0) await insert();
      else ahead(t, Transfer.prototype, 'apply', () => {}, insert);
      const release = await holdOpen(app, 'slow');
      const moving = move(app, id, { mode: 'shared' });
      await eventually(async () => (await app.db.sql(LOCK_WAITS)).length > 0);
      t.ok((await app.add('quick', 'items')) < far);
      t.equal(await app.add(id, 'items'), 1);
      await release();
      t.match(await moving, SUCCEEDED);
      t.equal(await app.add(id, 'items'), far + 1);
    });
  }

  await t.test('does not keep a move from being cancelled, and the next succeeds', async (t) => {
    await app.register('fickle', { mode: 'schema' });
    await app.run('fickle', `insert into items (id) values (${3 * FAR})`);
    const release = await holdOpen(app, 'slow');
    const { body } = await app.admin('POST', '/admin/tenants/fickle/move', { mode: 'shared' });
    await eventually(async () => (await app.db.sql(LOCK_WAITS)).length > 0);
    await app.admin('POST', `/admin/operations/${body.id}/cancel`);
    await app.runtime.operations.wait(body.id);
    t.equal(await app.modeOf('fickle'), 'schema');
    await release();
    t.match(await move(app, 'fickle', { mode: 'shared' }), SUCCEEDED);
    t.equal(await app.add('fickle', 'items'), 3 * FAR + 1);
  });

  await t.test('fails the move if it does not end', async (t) => {
    await app.register('patient', { mode: 'schema' });
    await app.run('patient', `insert into items (id) values (${4 * FAR})`);
    const holder = await connectTo(t, app.db.url);
    await holder.query(`begin; select nextval('leasehold_shared.items_id_seq')`);
    const refusal = failedWith(/items_id_seq could not be raised in 60 s/);
    t.match(await move(app, 'patient', { mode: 'shared' }), refusal);
    await holder.query('commit');
    t.same(await app.ids('patient', 'items'), [4 * FAR]);
  });
});

await t.test("a neighbour's export does not hold up a raise", async (t) => {
  const app = await startWith(t, TABLES);
  await app.register('exported');
  await app.register('acme', { mode: 'schema' });
  await app.run('acme', `insert into items (id) values (${FAR})`);
  const output = new PassThrough({ highWaterMark: 1 });
  const tenant = await app.runtime.registry.tenants.byName('exported');
  const exporting = exportTenant(app.runtime, tenant, output);
  await once(output, 'readable');
  const locks = await app.db.sql(`select from pg_locks join pg_class c on c.oid = relation
    where relkind = 'S' and relnamespace = 'leasehold_shared'::regnamespace
      and database = (select oid from pg_database where datname = current_database())`);
  t.same(locks, []);
  output.resume();
  await exporting;
});

await t.test('private databases go on too, also after a restore and a purge', async (t) => {
  const app = await startWith(t, [], { modules: [moduleOf(TABLES), vault] });
  const inVault = async (id) => {
    const insert = 'insert into papers default values returning id';
    return (await app.withTenant(id, ({ emFor }) => emFor(vault).execute(insert)))[0].id;
  };
  await app.register('acme', { mode: 'database' });
  t.equal(await inVault('acme'), 1);
  for (const [n, mode] of MODES.entries()) {
    t.match(await move(app, 'acme', { mode }), SUCCEEDED);
    t.equal(await inVault('acme'), n + 2);
  }
  const archive = await app.archiveOf('acme');
  for (const mode of MODES) {
    t.match(await importArchive(app, archive, { id: mode, mode }), SUCCEEDED);
    await app.admin('DELETE', `/admin/tenants/${mode}`);
    t.equal((await app.admin('POST', `/admin/tenants/${mode}/restore`)).status, 200);
    t.equal(await inVault(mode), 5);
    t.equal((await app.admin('DELETE', `/admin/tenants/${mode}?purge=true`)).status, 204);
  }
  await app.register('later');
  t.equal(await inVault('later'), 6, 'a purge does not set a shared sequence back');
  t.same((await doctor(app.config)).findings, []);
});

await t.test('sequences are raised through a pooler', { skip: !hasPgBouncer }, async (t) => {
  const db = await testDatabase(t);
  const { url } = await startPgBouncer(t, { ...db, poolSize: 10 });
  const app = await startWith(t, TABLES, { db, server: { url }, controlUrl: db.url });
  await app.register('slow');
  await app.register('acme', { mode: 'schema' });
  await app.run('acme', `insert into items (id) values (${FAR})`);
  await app.add('acme', 'cached');
  const release = await holdOpen(app, 'slow');
  const moving = move(app, 'acme', { mode: 'shared' });
  await eventually(async () => (await db.sql(LOCK_WAITS)).length > 0);
  await app.add('slow', 'items');
  await release();
  t.match(await moving, SUCCEEDED);
  t.equal(await app.add('acme', 'items'), FAR + 1);
  t.ok((await app.add('acme', 'cached')) > 1);
  t.match(await importArchive(app, await app.archiveOf('acme'), { id: 'copy' }), SUCCEEDED);
});

await t.test('a pooler passes no cached number on', { skip: !hasPgBouncer }, async (t) => {
  const db = await testDatabase(t);
  const direct = await startWith(t, TABLES, { db });
  await direct.register('one');
  await direct.register('two');
  const { url } = await startPgBouncer(t, { ...db, poolSize: 1 });
  const pooled = { like: direct, servers: { main: { url } }, controlUrl: db.url };
  const [first, second] = [await startWith(t, TABLES, pooled), await startWith(t, TABLES, pooled)];
  const failing = `select 1 / (nextval('cached_id_seq') * 0)`;
  const ways = [
    (em) => em.execute(failing),
    (em) => em.transactional((tx) => tx.execute(failing)),
    (em) => em.execute(`insert into cached (note) values ((1 / (lastval() * 0))::text)`),
  ];
  for (const way of ways) {
    await t.rejects(
      first.withTenant('one', ({ em }) => way(em)),
      /division by zero/,
    );
    await t.rejects(second.run('two', 'select lastval()'), /not yet defined/);
    t.equal((await second.add('two', 'cached')) % 20, 1);
  }
});
