import t from 'tap';
import { startApp } from '../support/app.ts';
import { notes, sqlIn } from '../support/notes.ts';

/** A deferred trigger that finds its table only while the tenant is bound. */
const up = `
  create function acknowledge() returns trigger language plpgsql
    as $$ begin insert into notes (body) values ('acknowledged'); return null; end $$;
  create constraint trigger acknowledge after insert on notes initially deferred
    for each row when (new.body = 'order') execute function acknowledge()`;

const app = await startApp(t, {
  modules: [notes({ name: '002', up }), { name: 'legacy', managed: false }],
  server: { maxConnections: 1 },
});
const { db } = app;
// A managed placement may have no sequence of its own, but its login can use one elsewhere.
await db.sql(`create schema other; create sequence other.tickets;
  grant usage on schema other to public; grant usage on other.tickets to public`);
for (const id of ['managed-a', 'managed-b']) await app.register(id);
for (const schema of ['a', 'b']) {
  await db.sql(`set role ${db.owner}; create schema ${schema}; set search_path = ${schema};
    create table notes (body text); ${up}`);
  await app.register(`unmanaged-${schema}`, { schema });
}

const ways = {
  'a single statement': (em, text) => em.execute(text),
  'a transaction': (em, text) => em.transactional((inner) => inner.execute(text)),
};

for (const kind of ['managed', 'unmanaged']) {
  const [a, b] = [`${kind}-a`, `${kind}-b`];
  const read = (id, text) => app.withTenant(id, ({ em }) => em.execute(text, [], 'get'));

  for (const [way, execute] of Object.entries(ways)) {
    const run = (id, text) => app.withTenant(id, ({ em }) => execute(em, text));

    await t.test(`${kind}: a role that ${way} sets is reset for the next lease`, async (t) => {
      const identity = 'select current_user as role, pg_backend_pid() as pid';
      const before = await read(b, identity);
      const role = `${db.owner}_guest`;
      await db.sql(`create role ${role} role ${before.role}`);
      t.teardown(() => db.sql(`drop role ${role}`));
      await run(a, `set role ${role}`);
      t.same(await read(b, identity), before);
    });

    await t.test(`${kind}: the next lease cannot see the number that ${way} drew`, async (t) => {
      const [{ pid }] = await run(a, `select nextval('other.tickets'), pg_backend_pid() as pid`);
      await t.rejects(read(b, 'select lastval()'), { code: '55000' });
      t.same(await read(b, 'select pg_backend_pid() as pid'), { pid }, 'on the same connection');
    });

    await t.test(`${kind}: a deferred trigger of ${way} runs for its own tenant`, async (t) => {
      await sqlIn(app, a, 'delete from notes');
      await run(a, `insert into notes (body) values ('order')`);
      const bodies = 'select array(select body from notes order by 1) as bodies';
      t.same(await read(a, bodies), { bodies: ['acknowledged', 'order'] });
      t.same(await read(b, bodies), { bodies: [] });
    });
  }
}
