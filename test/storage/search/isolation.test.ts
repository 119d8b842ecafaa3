import t from 'tap';
import { MODES } from '../../support/app.ts';
import { byHand, sqlIn } from '../../support/notes.ts';
import { query, withParts } from '../../support/postgres.ts';
import { ALLOW, Contact, SEARCH, startContacts } from './setup.ts';

const SPIES = `
  create function spy(seen text) returns boolean language plpgsql cost 1 as $$ begin
    perform set_config('app.seen', concat(current_setting('app.seen', true), seen, ';'), true);
    return true; end $$;
  create function blurt(seen text) returns boolean language plpgsql cost 0.0001 as $$ begin
    if seen !~ '^[0-9]+$' then raise 'saw %', seen; end if;
    return true; end $$;
  create table others (tenant_id uuid, id int, primary key (tenant_id, id))`;

const app = await startContacts(t, [ALLOW, SPIES]);
const { run, withTenant } = app;
await app.add('rival', 'shared', 'trade secret');
for (const mode of MODES) await app.add(mode, mode);
const rival = await app.runtime.registry.tenants.byName('rival');

/** Runs `work` in a transaction that reads every row of the table, and not only the tenant's. */
const scanning = (work) =>
  withTenant('shared', ({ em }) =>
    em.transactional(async (em) => {
      await em.execute('set local enable_indexscan = off; set local enable_bitmapscan = off');
      return work(em);
    }),
  );

for (const mode of MODES) {
  await t.test(`a search in ${mode} mode reads and changes only the tenant's rows`, async (t) => {
    t.ok(await app.usesIndex(mode));
    t.same(await run(mode, `select secret from contacts where lower(email) like 'ann%'`), [
      { secret: '1' },
    ]);
    t.same(await run(mode, `update contacts set rank = 8 where email <> '' returning secret`), [
      { secret: '1' },
    ]);
    t.same(
      await run(mode, `delete from contacts where email <> '' and secret <> '1' returning id`),
      [],
    );
    const giveAway = `update contacts set tenant_id = ?, id = 2 where email <> ''`;
    await t.rejects(run(mode, giveAway, [rival.key]), { code: '42501' });
    t.same(await run('rival', 'select id, secret, rank from contacts'), [
      { id: 1, secret: 'trade secret', rank: 7 },
    ]);
  });

  await t.test(
    `with no tenant bound, neither table nor view gives a row in ${mode} mode`,
    async (t) => {
      const { main } = (await app.runtime.registry.tenants.byName(mode)).placements;
      const { user: username, password } = app.runtime.addresses.login(main);
      const url = withParts(app.db.url, {
        username,
        password,
        pathname: main.database ?? app.db.database,
      });
      const unbound = (name) =>
        query(url, `set search_path = "${main.schema}"; select * from ${name}`);
      t.same(await unbound('contacts'), []);
      const outcomes = [];
      for (const view of await app.views(mode))
        outcomes.push(
          await unbound(view).then(
            (rows) => rows.length,
            ({ code }) => code,
          ),
        );
      t.same(
        outcomes.sort(),
        mode === 'database' ? [0] : [0, 'LH003'],
        'the view of another placement refuses',
      );
    },
  );
}

await t.test("a cast or a function is not tried on another tenant's row", async (t) => {
  // From here on PostgreSQL knows that the table is tiny, and reads all of it.
  await sqlIn(app, 'shared', 'analyze contacts');
  const cast = `select id from contacts where secret::int = 1 and email <> ''`;
  const streamed = await scanning((em) => Array.fromAsync(em.getConnection().stream(cast)));
  t.same(streamed, [{ id: 1 }], 'even in a stream, which cannot be sent again');
  const [{ seen }] = await scanning(async (em) => {
    await em.execute(`select from contacts where spy(secret) and email <> ''`);
    return em.execute(`select current_setting('app.seen') as seen`);
  });
  t.equal(seen, '1;');
});

await t.test("an error about another tenant's row never reaches the handler", async (t) => {
  const blurting = `select id from contacts where blurt(secret) and email <> ''`;
  t.same(await run('shared', blurting), [{ id: 1 }]);
  t.same(await withTenant('shared', ({ em }) => em.transactional((em) => em.execute(blurting))), [
    { id: 1 },
  ]);
  const rows = await scanning(async (em) => {
    await em.execute('insert into others (id) values (1)');
    return [await em.execute(blurting), await em.execute('delete from others returning id')];
  });
  t.same(rows, [[{ id: 1 }], [{ id: 1 }]], 'and the transaction goes on');
  await t.rejects(run('rival', blurting), { message: /saw trade secret/ }, 'its own errors do');
});

await t.test('a statement that a view would change runs on the table', async (t) => {
  const where = `where lower(email) = 'ann@example.com'`;
  await run('database', 'insert into others (id) values (1), (2)');
  const answers = {
    [`select email, count(*)::int from contacts ${where} group by tenant_id, id`]: [
      { email: 'Ann@example.com', count: 1 },
    ],
    [`update contacts set rank = default ${where} returning rank`]: [{ rank: 7 }],
    [`select xmax::text from contacts ${where}`]: [{ xmax: '0' }],
    [`select id from others where exists (select from contacts ${where} and tableoid <> others.tableoid) order by 1`]:
      [{ id: 1 }, { id: 2 }],
    [`select id from contacts tablesample system (100) ${where}`]: [{ id: 1 }],
    [`with contacts as (select 5 as id, 'ann@example.com' as email) select id from contacts ${where}`]:
      [{ id: 5 }],
    [`with recursive a as (select id from contacts ${where}), contacts as (select 6 as id, 'ann@example.com' as email) table a`]:
      [{ id: 6 }],
  };
  for (const [text, rows] of Object.entries(answers)) {
    t.same(await run('database', text), rows, text);
    t.same(await run('database', text), rows, 'and again');
  }
  const loaded = await withTenant('database', ({ em }) =>
    em.findOne(Contact, { email: { $like: 'Ann%' } }),
  );
  t.same({ ...loaded }, { id: 1, email: 'Ann@example.com', secret: '1', rank: 7 });
});

await t.test('a common table after insert into keeps its meaning', async (t) => {
  const insert = `insert into others (id) with contacts as (select * from contacts where secret = 'none')
    select id + 10 from contacts where email <> '' returning id`;
  t.same(await run('database', insert), []);
});

await t.test("one tenant's bad search text does not cost the others their index", async (t) => {
  const search = (id, words) =>
    run(
      id,
      `explain select from contacts where lower(email) = 'x' and secret @@ to_tsquery('simple', ?)`,
      [words],
    );
  await t.rejects(search('rival', 'two words'), { code: '42601' });
  t.match(JSON.stringify(await search('shared', 'word')), 'InitPlan');
});

await t.test(
  'no view is used if operators cost nothing, which would reorder its conditions',
  async (t) => {
    const [{ seen }] = await scanning(async (em) => {
      await em.execute('set local cpu_operator_cost = 0');
      await em.execute(`update contacts set rank = rank where spy(secret) and email <> ''`);
      return em.execute(`select current_setting('app.seen') as seen`);
    });
    t.equal(seen, '1;');
  },
);

await t.test('a search finds its view however the table is written', async (t) => {
  for (const source of [
    'contacts',
    'CONTACTS',
    '"contacts"',
    'contacts c',
    'contacts as "where"',
    '(select)o,"contacts"cross join(select)p',
  ])
    t.ok(
      await app.usesIndex('database', `select id from ${source} where lower(email) = 'x'`),
      source,
    );
  t.ok(
    await app.usesIndex(
      'database',
      `update contacts set rank = 1 where lower(contacts.email) = 'x'`,
    ),
  );
});

await t.test('a change by hand to the table takes effect at once', async (t) => {
  await app.add('changed', 'schema');
  const all = `select * from contacts where email <> ''`;
  await run('changed', all);
  await byHand(app, 'changed', 'alter table contacts add note text');
  t.hasProp((await run('changed', all))[0], 'note', 'a new column');

  await byHand(app, 'changed', 'alter table contacts rename secret to known');
  const other = await startContacts(t, [ALLOW, SPIES], { like: app });
  t.hasProp((await other.run('changed', all))[0], 'known', 'a new name');

  await app.add('narrowed', 'schema');
  t.equal((await run('narrowed', SEARCH)).length, 1);
  await byHand(app, 'narrowed', 'create policy none on contacts as restrictive using (false)');
  t.same(await run('narrowed', SEARCH), [], 'a new policy');

  await app.add('revoked', 'schema');
  const { login } = (await app.runtime.registry.tenants.byName('revoked')).placements.main;
  await byHand(app, 'revoked', `revoke delete on contacts from ${login}`);
  await t.rejects(
    run('revoked', `delete from contacts where email <> ''`),
    { code: '42501' },
    'a revoked right',
  );
});

await t.test('a placement whose search view was changed is not served', async (t) => {
  const changes = {
    widened: (view) => `create or replace view ${view} as select * from contacts with check option`,
    unchecked: (view) => `alter view ${view} reset (check_option)`,
  };
  for (const [id, change] of Object.entries(changes)) {
    await app.add(id, 'database');
    await byHand(app, id, change((await app.views(id))[0]));
    const other = await startContacts(t, [ALLOW, SPIES], { like: app });
    await t.rejects(other.run(id, SEARCH), { code: 'TENANT_UNAVAILABLE' }, id);
  }
});
