import { sql } from '@mikro-orm/core';
import { compileQuery } from 'leasehold';
import t from 'tap';
import { bodies, notes, sqlIn } from '../support/notes.ts';
import { startApp } from '../support/app.ts';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.ts';
import { query, testDatabase, withParts } from '../support/postgres.ts';
import { startStatementSharingProxy } from '../support/statement-sharing-proxy.ts';

const skip = !hasPgBouncer && 'PgBouncer is not installed';

const add = compileQuery((_, { body }) => sql`insert into notes (body) values (${body})`);
const count = compileQuery(() => sql`select count(*)::int as n from notes`);
const find = compileQuery((_, { body }) => sql`select body from notes where body = ${body}`);
const everything = compileQuery(() => sql`select * from notes`);

async function behindPgBouncer(t, poolSize) {
  const db = await testDatabase(t);
  const login = { username: `leasehold_${db.owner}`, password: 'given' };
  await db.sql(`create role ${login.username} login password 'given' admin ${db.owner}`);
  const bouncer = await startPgBouncer(t, {
    url: db.url,
    users: { [login.username]: 'given' },
    poolSize,
  });
  const requestUrl = withParts(bouncer.url, login);
  return { ...(await startApp(t, { db, modules: [notes()], server: { requestUrl } })), requestUrl };
}

for (const poolSize of [1, 3]) {
  await t.test(`the default settings, on a pool of ${poolSize}`, { skip }, async (t) => {
    const app = await behindPgBouncer(t, poolSize);
    const tenants = ['a', 'b'];
    for (const id of tenants) await app.register(id, { mode: id === 'a' ? 'shared' : 'schema' });
    const wrong = [];
    const work = async (worker) => {
      const id = tenants[worker % 2];
      for (let n = 0; n < 10; n++) {
        const body = `${id} ${worker} ${n}`;
        const steps = [
          (em) => count(em).then(([row]) => typeof row.n === 'number'),
          (em) => add(em, { body }).then((rows) => rows.length === 0),
          (em) =>
            em.transactional((tx) => find(tx, { body: 'none' })).then((rows) => rows.length === 0),
          (em) => find(em, { body: 'none' }).then((rows) => rows.length === 0),
        ];
        for (const step of [...steps.splice(worker % 4), ...steps])
          if (!(await app.withTenant(id, ({ em }) => step(em)))) wrong.push(body);
      }
    };
    await Promise.all(Array.from({ length: 12 }, (_, worker) => work(worker)));
    t.same(wrong, []);
    for (const id of tenants) {
      const stored = await bodies(app.as(id));
      t.same([stored.length, new Set(stored).size], [60, 60], 'each insert is stored once');
      t.ok(stored.every((body) => body.startsWith(id)));
    }
  });
}

await t.test('another client prepares a name anew for other columns', { skip }, async (t) => {
  const one = await behindPgBouncer(t, 1);
  const other = await startApp(t, { like: one });
  await one.register('a');
  await one.withTenant('a', ({ em }) => add(em, { body: 'x' }));
  const read = (app) => app.withTenant('a', ({ em }) => everything(em));
  await read(one);
  await sqlIn(one, 'a', 'alter table notes rename body to text');
  await read(other);
  t.match(await read(one), [{ text: 'x' }]);
});

await t.test("a failed statement leaves no lock on a pooler's connection", { skip }, async (t) => {
  const app = await behindPgBouncer(t, 2);
  await app.register('a');
  const locks = `select from pg_locks where locktype = 'advisory' and objid = 77`;
  const failing = 'select 1 / (n - 1) from pg_advisory_lock(77), generate_series(1, 1) n';
  // Other clients take the server connection as soon as the pooler has it back.
  let busy = true;
  const rivals = [1, 2, 3].map(async () => {
    while (busy) await query(app.requestUrl, 'select pg_sleep(0.005)');
  });
  for (let n = 0; n < 10; n++)
    await t.rejects(
      app.withTenant('a', ({ em }) => em.execute(failing)),
      { code: '22012' },
    );
  busy = false;
  await Promise.all(rivals);
  t.same(await app.db.sql(locks), []);
});

await t.test('a pooler that shares statements by their text', async (t) => {
  const db = await testDatabase(t);
  const proxy = await startStatementSharingProxy(t, db.url);
  const withMood = {
    name: '002',
    up: `create type mood as enum ('calm'); alter table notes add mood mood`,
  };
  const app = await startApp(t, {
    db,
    modules: [notes(withMood)],
    server: { url: proxy.url, maxConnections: 1 },
    slowQueryMs: 0,
  });
  const read = (id) => app.withTenant(id, ({ em }) => everything(em));
  for (const id of ['a', 'b']) {
    await app.register(id, { mode: 'schema' });
    await app.withTenant(id, ({ em }) => add(em, { body: id }));
  }
  for (const id of ['a', 'b', 'a']) t.match(await read(id), [{ body: id }]);
  await sqlIn(app, 'a', 'alter table notes add extra int default 7');
  for (let n = 0; n < 2; n++) t.match(await read('a'), [{ body: 'a', extra: 7 }]);
  app.logs.length = 0;
  await read('a');
  t.equal(app.logs.length, 1, 'it is back to one statement a read');
});
