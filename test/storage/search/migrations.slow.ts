import t from 'tap';
import { doctor } from '../../doctor/setup.ts';
import { eventually, MODES } from '../../support/app.ts';
import { byHand, exportArchive, importArchive, migrate, move, sqlIn } from '../../support/notes.ts';
import { connectTo } from '../../support/postgres.ts';
import { ALLOW, SEARCH, startContacts } from './setup.ts';

/** Starts a deployment with a tenant of each mode, then an instance with the later migrations. */
async function upgrade(t, first, later) {
  const before = await startContacts(t, first);
  for (const mode of MODES) await before.add(mode, mode);
  const after = await startContacts(t, [...first, ...later], { like: before });
  await before.app.close();
  return after;
}

const indexNotes = async ({ config }) => {
  const { findings, notes } = await doctor(config);
  return [...findings, ...notes].filter(({ check }) => check !== 'budget' && check !== 'server');
};

const isForced = async (app, id) =>
  (
    await sqlIn(
      app,
      id,
      `select relforcerowsecurity from pg_class where oid = 'contacts'::regclass`,
    )
  )[0].relforcerowsecurity;

await t.test('only shared tables need allow_search, and doctor says so', async (t) => {
  const app = await upgrade(t, [], []);
  t.same(await Promise.all(MODES.map((mode) => app.usesIndex(mode))), [false, true, true]);
  t.ok(await isForced(app, 'shared'));
  const notes = await indexNotes(app);
  t.equal(notes.length, 1);
  t.match(notes[0], {
    problem: 'the index contacts_email on contacts',
    remedy: ALLOW,
    tenants: ['shared'],
  });

  const allowed = await startContacts(t, [ALLOW], { like: app });
  t.match(await migrate(allowed), { status: 'succeeded' });
  t.ok(await allowed.usesIndex('shared'));
  t.same(await indexNotes(allowed), []);

  const withdrawn = await startContacts(t, [ALLOW, ALLOW.replace(')', ', false)')], { like: app });
  t.match(await migrate(withdrawn), { status: 'succeeded' });
  t.same(await Promise.all(MODES.map((mode) => withdrawn.usesIndex(mode))), [false, true, true]);
  t.ok(await isForced(app, 'shared'));
});

await t.test('a plain index serves now(), and with allow_search it serves like', async (t) => {
  const app = await startContacts(t, [
    `
    create table words (tenant_id uuid, word text); create index on words (tenant_id, word);
    call leasehold_catalog.allow_search('words');
    create table days (tenant_id uuid, day date); create index on days (tenant_id, day)`,
  ]);
  await app.add('acme', 'schema');
  for (const search of [`words where word like 'x%'`, 'days where day between now() and now()']) {
    const plan = await app.withTenant('acme', ({ em }) =>
      em.transactional(async (em) => {
        await em.execute('set local enable_seqscan = off');
        return em.execute(`explain select from ${search}`);
      }),
    );
    t.match(JSON.stringify(plan), /Index Cond: [^"]*(word|day) >=/, search);
  }
});

await t.test("a pooler's check of a connection is not taken for an old instance", async (t) => {
  const { db, runtime } = await startContacts(t);
  const session = await connectTo(t, `${db.url}?application_name=leasehold-registry`);
  await session.query('select 1');
  t.ok(await runtime.registry.hasOldInstances());
  await db.sql(`insert into leasehold.instances values (gen_random_uuid(), 'infinity')`);
  t.notOk(await runtime.registry.hasOldInstances());
});

let runs = 0;
const CHANGES = {
  'adds a column': 'alter table contacts add note text',
  'drops a column': 'alter table contacts drop rank',
  'changes a type': 'alter table contacts alter secret type varchar',
  'renames a column': 'alter table contacts rename secret to known',
  'swaps two tables': `
    alter table contacts rename to former;
    create table contacts (like former including all);
    insert into contacts table former; ${ALLOW}`,
  'names its table indirectly': `do $$ begin execute format('alter table %s drop rank', 'cont' || 'acts'); end $$`,
  'visits every table with a column': `do $$ declare name text; begin
    for name in select table_name from information_schema.columns where column_name = 'secret' and table_schema = current_schema()
    loop execute format('alter table %I add note text', name); end loop; end $$`,
  'runs outside a transaction': {
    transaction: false,
    up: ({ query }) => query(['alter table cont', 'acts dr', 'op rank'].join('')),
  },
  'is a function, which runs once': async ({ query }) => {
    runs++;
    await query('alter table contacts drop rank');
  },
};

for (const [name, change] of Object.entries(CHANGES)) {
  await t.test(`searches keep their index after a migration that ${name}`, async (t) => {
    const app = await upgrade(t, [ALLOW], [change]);
    t.match(await migrate(app), { status: 'succeeded' });
    for (const mode of MODES) {
      t.ok(await app.usesIndex(mode), mode);
      t.same(
        await app.run(mode, `select * from contacts where email <> ''`),
        await app.run(mode, 'table contacts'),
      );
    }
    t.same(await indexNotes(app), []);
  });
}
t.equal(runs, MODES.length);

await t.test('a migration that fails leaves the views in place', async (t) => {
  const app = await upgrade(t, [ALLOW], ['alter table contacts drop rank; select 1 / 0']);
  t.match(await migrate(app), { status: 'failed' });
  const earlier = await startContacts(t, [ALLOW], { like: app });
  for (const mode of MODES) t.ok(await earlier.usesIndex(mode), mode);
});

await t.test('a search that waits for a migration neither deadlocks nor fails', async (t) => {
  const change =
    'alter table contacts add note text; select pg_advisory_xact_lock(1); alter table contacts drop rank';
  const before = await startContacts(t);
  await before.add('acme');
  const holder = await connectTo(t, before.db.url);
  await holder.query('select pg_advisory_lock(1)');
  const waiting = (event) =>
    eventually(
      async () =>
        (
          await before.db.sql(
            'select from pg_stat_activity where datname = current_database() and wait_event = $1',
            [event],
          )
        ).length > 0,
    );
  const migrating = migrate(await startContacts(t, [ALLOW, change], { like: before }));
  await waiting('advisory');
  const searching = before.run('acme', SEARCH);
  await waiting('relation');
  await holder.query('select pg_advisory_unlock(1)');
  t.same(await searching, [{ id: 1 }]);
  t.match(await migrating, { status: 'succeeded' });
});

await t.test(
  'a table with a policy of its own gets no view, and doctor names its index',
  async (t) => {
    const app = await upgrade(
      t,
      [ALLOW],
      [`create policy mine on contacts as restrictive using (rank > 7)`],
    );
    t.match(await migrate(app), { status: 'succeeded' });
    for (const mode of MODES) {
      t.same(
        [await app.run(mode, SEARCH), await app.views(mode), await isForced(app, mode)],
        [[], [], true],
      );
    }
    t.match(await indexNotes(app), [
      { problem: /contacts_email on contacts, because the table has a policy/ },
    ]);
  },
);

await t.test('migrate --repair restores a view that was dropped by hand', async (t) => {
  const app = await startContacts(t);
  await app.add('acme', 'database');
  await byHand(app, 'acme', `drop view ${await app.views('acme')}`);
  t.same(await app.run('acme', SEARCH), [{ id: 1 }]);
  t.match(await indexNotes(app), [{ problem: 'missing or out of date', remedy: '--repair' }]);
  t.match(await migrate(app, { repair: true }), { status: 'succeeded' });
  t.ok(await app.usesIndex('acme'));
});

await t.test('an archive brings the view along, and a purge removes it', async (t) => {
  const app = await startContacts(t);
  await app.add('acme', 'database');
  const { rawPayload } = await exportArchive(app, 'acme');
  t.match(await importArchive(app, rawPayload, 'id=copy&mode=schema'), { status: 'succeeded' });
  t.same(await app.run('copy', SEARCH), [{ id: 1 }]);
  t.ok(await app.usesIndex('copy'));
  const views = () => app.db.sql(`select from pg_views where schemaname = 'leasehold_search'`);
  t.equal((await views()).length, 1);
  await app.admin('DELETE', '/admin/tenants/copy?purge=true');
  await t.resolves(eventually(async () => (await views()).length === 0));
});

await t.test('a migration that only reads the table leaves its view alone', async (t) => {
  const app = await upgrade(
    t,
    [ALLOW],
    ['create temp table copy as table contacts; drop table copy'],
  );
  const reader = await connectTo(t, app.db.url);
  for (const view of await app.views('shared'))
    await reader.query(`begin; lock ${view} in access share mode`);
  t.match(await migrate(app), { status: 'succeeded' });
  const dropping = await startContacts(t, [ALLOW, 'select', 'alter table contacts drop rank'], {
    like: app,
  });
  t.match(await migrate(dropping, { lockTimeoutMs: 100 }), {
    error: { message: /Could not change the search view of \S+contacts: .*lock timeout/ },
  });
});

await t.test('a purge is refused while a view of somebody else reads a search view', async (t) => {
  const app = await startContacts(t);
  await app.add('acme', 'schema');
  await byHand(
    app,
    'acme',
    `create schema reports; create view reports.mine as table ${await app.views('acme')}`,
  );
  t.match(await app.admin('DELETE', '/admin/tenants/acme?purge=true'), {
    status: 409,
    body: { detail: 'view reports.mine' },
  });
});

const cascading = (timing, condition) => `
  create table lists (tenant_id uuid, id int, primary key (tenant_id, id));
  create table members (tenant_id uuid, list int, contact int,
    foreign key (tenant_id, list) references lists on delete cascade);
  create function demote(member members) returns void language plpgsql as $$ begin
    update contacts set rank = rank - 1 where ${condition}; end $$;
  create function on_leave() returns trigger language plpgsql as $$ begin perform demote(old); return old; end $$;
  create trigger leaving ${timing} delete on members for each row execute function on_leave()`;

const VOUCH = `comment on trigger leaving on members is 'leasehold: keeps to its tenant'`;
const CARELESS = cascading('after', 'id = member.contact and member.tenant_id is not null');
const CAREFUL = `${cascading('after', '(tenant_id, id) = (member.tenant_id, member.contact)')}; ${VOUCH}`;

for (const careful of [false, true]) {
  await t.test(
    `a cascade's ${careful ? 'vouched' : 'careless'} trigger keeps to its tenant`,
    async (t) => {
      const app = await upgrade(t, [ALLOW], [careful ? CAREFUL : CARELESS]);
      t.match(await migrate(app), { status: 'succeeded' });
      await app.add('rival');
      await app.run(
        'shared',
        'insert into lists (id) values (1); insert into members (list, contact) values (1, 1)',
      );
      await app.run('shared', 'delete from lists');
      t.same(await sqlIn(app, 'shared', 'select rank from contacts order by 1'), [
        { rank: 6 },
        { rank: 7 },
      ]);
      t.same(await Promise.all(MODES.map((mode) => app.usesIndex(mode))), [careful, true, true]);
      t.equal(await isForced(app, 'shared'), !careful);
      t.same(
        (await indexNotes(app)).map(({ problem }) => /trigger leaving on members/.test(problem)),
        careful ? [] : [true],
      );
    },
  );
}

await t.test(
  "a migration that adds a cascade's trigger forces the policy before it commits",
  async (t) => {
    const app = await upgrade(t, [ALLOW], [CARELESS]);
    const reader = await connectTo(t, app.db.url);
    // Unlike `lock`, this holds the view and not its table.
    await reader.query('begin');
    for (const view of await app.views('shared'))
      await reader.query(`comment on view ${view} is 'held'`);
    t.match(await migrate(app, { lockTimeoutMs: 100 }), { status: 'succeeded' });
    t.ok(await isForced(app, 'shared'), 'though the view could not be dropped');
  },
);

for (const [shape, steps] of Object.entries({
  'one statement at a time': CARELESS.split(/;\n(?= {2}create)/),
  'as a script': [CARELESS],
  'in a transaction of its own': ['begin', CARELESS, 'commit'],
  'with a new table, whose default it uses': [
    cascading('after', 'false').replace('perform demote(old)', 'insert into log default values'),
    `create function newest() returns text language sql as 'select max(secret) from contacts'`,
    'create table log (tenant_id uuid, line text default newest())',
  ],
  'after a write whose check is deferred': [
    `alter table contacts add friend int, add foreign key (tenant_id, friend) references contacts
       deferrable initially deferred`,
    `update contacts set friend = id; ${CARELESS}`,
  ],
  'in a block': [`do $block$ begin ${CARELESS}; end $block$`],
})) {
  await t.test(
    `a trigger that is added ${shape} forces the policy under transaction: false`,
    async (t) => {
      const forced = [];
      const up = async ({ query }) => {
        for (const step of steps) await query(step);
        forced.push(await isForced(before, 'acme'));
        await query('create index concurrently on members (contact)');
      };
      const before = await startContacts(t);
      await before.add('acme');
      const after = await startContacts(t, [ALLOW, { transaction: false, up }], { like: before });
      t.match(await migrate(after), { status: 'succeeded' });
      t.same(forced, [true]);
    },
  );
}

await t.test('a script that vouches for its trigger does not lock the table', async (t) => {
  const failedCommit = async ({ query }) => {
    await query('begin; select 1 / 0').catch(() => query('commit'));
  };
  const later = [CAREFUL, failedCommit].map((up) => ({ transaction: false, up }));
  const app = await upgrade(t, [ALLOW], later);
  const reader = await connectTo(t, app.db.url);
  await reader.query('begin; lock leasehold_shared.contacts in access share mode');
  t.match(await migrate(app, { lockTimeoutMs: 100 }), { status: 'succeeded' });
});

await t.test('doctor names a trigger that was added by hand beside a view', async (t) => {
  const [tables, trigger] = CARELESS.split(/(?=create trigger)/);
  const app = await startContacts(t, [ALLOW, tables]);
  await app.add('acme');
  await byHand(app, 'acme', trigger);
  const isolation = async () =>
    (await indexNotes(app)).filter(({ check }) => check === 'isolation');
  t.match(await isolation(), [{ problem: /contacts .*leaving on members/, remedy: '--repair' }]);
  t.match(await migrate(app, { repair: true }), { status: 'succeeded' });
  t.same([await isForced(app, 'acme'), await isolation()], [true, []]);
});

await t.test('doctor is silent once a table with a policy has only plain indexes', async (t) => {
  const policy = 'create policy mine on contacts as restrictive using (true)';
  const app = await upgrade(t, [ALLOW], [policy, 'drop index contacts_email']);
  t.match(await migrate(app), { status: 'succeeded' });
  t.same(await indexNotes(app), []);
});

await t.test('a migration that cannot force a policy names the table', async (t) => {
  const app = await upgrade(t, [ALLOW], [CARELESS]);
  const reader = await connectTo(t, app.db.url);
  await reader.query('begin; lock leasehold_shared.contacts in access share mode');
  t.match(await migrate(app, { lockTimeoutMs: 100 }), {
    error: { message: /policy of \S+contacts .* leaving on members.*lock timeout/ },
  });
});

const chained = (timing) => `${cascading(timing, 'false')}; ${VOUCH};
  create table log (tenant_id uuid, contact int);
  create or replace function on_leave() returns trigger language plpgsql as $$ begin
    insert into log values (old.tenant_id, old.contact); return old; end $$;
  create function on_log() returns trigger language plpgsql as $$ begin
    update contacts set rank = rank - 1 where id = new.contact; return new; end $$;
  create trigger logged after insert on log for each row execute function on_log()`;

await t.test('vouching for a trigger does not cover the triggers that it fires', async (t) => {
  const app = await upgrade(t, [ALLOW, chained('after')], []);
  await app.add('rival');
  await app.run(
    'shared',
    'insert into lists (id) values (1); insert into members (list, contact) values (1, 1)',
  );
  await app.run('shared', 'delete from lists');
  t.same(await app.run('rival', 'select rank from contacts'), [{ rank: 7 }]);
  t.ok(await isForced(app, 'shared'));
  const vouch = VOUCH.replace('leaving on members', 'logged on log');
  t.match(await indexNotes(app), [{ check: 'storage', problem: 'logged on log', remedy: vouch }]);

  const vouched = await startContacts(t, [ALLOW, chained('after'), vouch], { like: app });
  t.match(await migrate(vouched), { status: 'succeeded' });
  t.same([await vouched.usesIndex('shared'), await indexNotes(vouched)], [true, []]);
});

await t.test('no policy binds a trigger that a BEFORE trigger fires', async (t) => {
  const app = await startContacts(t, ['drop index contacts_email', chained('before')]);
  await app.add('acme');
  t.match(await indexNotes(app), [{ check: 'isolation', problem: /logged on log.* in contacts/ }]);
});

await t.test(
  'no policy binds the triggers of a cascade that a BEFORE trigger starts',
  async (t) => {
    const secondCascade = `
    create table orgs (tenant_id uuid, id int, primary key (tenant_id, id));
    create table teams (tenant_id uuid, org int, foreign key (tenant_id, org) references orgs on delete cascade);
    create function wipe() returns trigger language plpgsql as $$ begin
      delete from lists where tenant_id = old.tenant_id; return old; end $$;
    create trigger wiping before delete on teams for each row execute function wipe();
    ${VOUCH.replace('leaving on members', 'wiping on teams')}`;
    const app = await startContacts(t, ['drop index contacts_email', CARELESS, secondCascade]);
    await app.add('acme');
    t.match(await indexNotes(app), [
      { check: 'isolation', problem: /leaving on members.* in contacts/ },
    ]);
  },
);

await t.test('a trigger of a partitioned table is vouched for once', async (t) => {
  const partitioned = cascading('after', 'false').replace(
    'on delete cascade);',
    `on delete cascade) partition by hash (list);
     create table members_0 partition of members for values with (modulus 1, remainder 0);`,
  );
  const app = await startContacts(t, [ALLOW, partitioned]);
  await app.add('acme');
  t.match(await indexNotes(app), [{ problem: /trigger leaving on members\.$/ }]);
  const vouched = await startContacts(t, [ALLOW, partitioned, VOUCH], { like: app });
  t.match(await migrate(vouched), { status: 'succeeded' });
  await exportArchive(vouched, 'acme');
  t.same([await vouched.usesIndex('acme'), await indexNotes(vouched)], [true, []]);
});

await t.test("a partition's own trigger is fired through its parent", async (t) => {
  const partitioned = chained('after')
    .replace(
      'log (tenant_id uuid, contact int);',
      `log (tenant_id uuid, contact int) partition by hash (contact);
       create table log_0 partition of log for values with (modulus 1, remainder 0);`,
    )
    .replace('insert on log', 'insert on log_0');
  const app = await startContacts(t, [ALLOW, partitioned]);
  await app.add('acme');
  t.match(await indexNotes(app), [{ problem: 'trigger logged on log_0' }]);
});

await t.test('doctor says why allow_search has no effect, whatever the indexes', async (t) => {
  const app = await startContacts(t, ['drop index contacts_email', ALLOW, CARELESS]);
  await app.add('acme');
  t.match(await indexNotes(app), [{ problem: /the indexes on contacts.* leaving on members/ }]);
});

await t.test("a draft's extension is shared by all tenants, however it is written", async (t) => {
  for (const [line, home] of [
    ['CREATE EXTENSION IF NOT EXISTS btree_gin;', 'public'],
    ['create  extension\n if not exists "btree_gin"', 'public'],
    [({ query }) => query('create extension if not exists btree_gin'), 'public'],
    ['create schema own; create extension if not exists "btree_gin" cascade schema own', 'own'],
    ['select; -- create extension if not exists btree_gin;', undefined],
  ]) {
    const app = await startContacts(t, [line]);
    await app.add('acme', 'schema');
    const [extension] = await app.db.sql(
      `select extnamespace::regnamespace::text as home from pg_extension where extname = 'btree_gin'`,
    );
    t.equal(extension?.home, home, String(line));
  }
});

await t.test("a cascade's trigger is followed into defaults, and not into comments", async (t) => {
  const withBody = (body) => `${cascading('after', 'false')};
    create function newest() returns text language sql as 'select max(secret) from contacts';
    create table log (tenant_id uuid, line text default newest());
    create or replace function on_leave() returns trigger language plpgsql as $$ begin ${body}; return old; end $$`;
  for (const [body, usesIndex] of [
    ['insert into log default values', false],
    ['null /* execute on contacts */', true],
  ]) {
    const app = await startContacts(t, [ALLOW, withBody(body)]);
    await app.add('acme');
    t.equal(await app.usesIndex('acme'), usesIndex, body);
  }
});

await t.test('doctor names a BEFORE trigger of a cascade, which no policy binds', async (t) => {
  const app = await upgrade(
    t,
    ['drop index contacts_email', cascading('before', 'id = member.contact')],
    [],
  );
  t.match(await indexNotes(app), [
    { check: 'isolation', problem: /leaving on members.* in contacts/, tenants: ['shared'] },
  ]);
});

await t.test("doctor names a trigger's condition only if that may read a table", async (t) => {
  const known = `create function known(int) returns boolean language sql as 'select exists (table contacts)'`;
  for (const [condition, notes] of [
    ['known(old.contact)', 1],
    ['old.contact > 0', 0],
  ]) {
    const trigger = cascading('after', 'false').replace('each row', `each row when (${condition})`);
    const app = await startContacts(t, ['drop index contacts_email', known, trigger]);
    await app.add('acme');
    t.equal((await indexNotes(app)).length, notes, condition);
  }
});

await t.test('a trigger stays vouched for after a move into its tables', async (t) => {
  const app = await upgrade(t, [ALLOW, CAREFUL], []);
  t.match(await move(app, 'schema', { mode: 'shared' }), { status: 'succeeded' });
  t.match(await migrate(app, { repair: true }), { status: 'succeeded' });
  t.same([await isForced(app, 'shared'), await indexNotes(app)], [false, []]);
});

await t.test('allow_search refuses a table without tenants', async (t) => {
  const app = await startContacts(t, [`call leasehold_catalog.allow_search('pg_class')`]);
  await t.rejects(app.add('acme'), /for tables with a tenant_id column, and pg_class is none/);
});
