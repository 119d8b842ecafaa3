import t from 'tap';
import { Connection } from '../../src/postgres/connection.ts';
import { residentSql } from '../../src/storage/catalog/resident-sql.ts';
import { MODES, startApp } from '../support/app.ts';
import { notes, sqlIn } from '../support/notes.ts';
import { connectTo, withParts } from '../support/postgres.ts';

const up = `
  create view settings as select name, current_setting(name, true) as value from (
    select name from pg_settings where name !~ '^(plpgsql|plan_cache_mode)'
    union select 'leasehold.' || unnest('{tenant,schema,move}'::text[])) names;
  create view locks as select classid, objid, mode from pg_locks where locktype = 'advisory' and pid = pg_backend_pid();
  create function leave_traces() returns int language plpgsql as $$ declare held refcursor; begin
    perform pg_advisory_lock(42), set_config('timezone', 'Asia/Tokyo', false);
    execute 'declare kept cursor with hold for select 1';
    listen news;
    insert into notes (body) values ('order');
    return 1;
  end $$;
  create view leaving as select leave_traces();
  create view traces as select (select count(*) from pg_locks where objid = 42 and pid = pg_backend_pid())
    + (select count(*) from pg_cursors where name = 'kept') + (select count(*) from pg_listening_channels())
    + (current_setting('timezone') = 'Asia/Tokyo')::int as total, pg_backend_pid() as pid;
  create function acknowledge() returns trigger language plpgsql
    as $$ begin insert into notes (body) values ('acknowledged'); return null; end $$;
  create constraint trigger acknowledge after insert on notes initially deferred
    for each row when (new.body = 'order') execute function acknowledge()`;

const app = await startApp(t, {
  modules: [notes({ name: '002', up })],
  server: { maxConnections: 1 },
  pool: { acquireTimeoutMs: 300 },
});

let tenants = 0;

/** `read(text)` gives the rows, and which bindings were tried for them. */
async function newTenant(t, mode, prepare?) {
  const id = `t${++tenants}`;
  await app.register(id, { mode });
  const record = await app.runtime.registry.tenants.byName(id);
  const sql = (text) => sqlIn(app, id, text);
  await prepare?.({ sql, record });
  const served = app.runtime.leases.serve(record);
  const runs = t.capture(Connection.prototype, 'run', Connection.prototype.run);
  const read = async (text, configuration?) => {
    runs();
    const rows = await app.runtime.leases.use(served, { purpose: 'test' }, (lease) =>
      lease.emFor(undefined, configuration).execute(text),
    );
    const texts = runs.args().flatMap(([statements]) => statements.map((each) => each.text));
    const tried = texts.flatMap(
      (each) =>
        /table leasehold_catalog.(light)|_catalog.(bind)\(/.exec(each)?.slice(1).find(Boolean) ??
        [],
    );
    return { rows, tried, texts };
  };
  return { record, sql, read, access: served.placementAccess('main') };
}

for (const mode of MODES) {
  await t.test(
    `in ${mode} mode it makes the settings and takes the lock of the full one`,
    async (t) => {
      const { read, access } = await newTenant(t, mode);
      for (const configuration of [undefined, 'read-only']) {
        for (const text of ['select * from settings order by name', 'select * from locks']) {
          await read(text, configuration);
          access.triesLightBinding = true;
          const light = await read(text, configuration);
          access.triesLightBinding = false;
          const full = await read(text, configuration);
          t.same([light.tried, full.tried], [['light'], ['bind']]);
          t.ok(light.rows.length > 0);
          t.same(light.rows, full.rows);
        }
      }
      access.triesLightBinding = true;
    },
  );
}

await t.test(
  'a new connection runs no PL/pgSQL of ours for a read, and is still scrubbed',
  async (t) => {
    const { read } = await newTenant(t, 'database');
    t.intercept(Connection.prototype, 'isNew', { value: true });
    const [{ pid }] = (await read('select * from traces')).rows;
    t.notMatch((await read('select * from leaving')).texts.join(), /bind\(|scrub\(/);
    t.same((await read('select * from traces')).rows, [{ total: '0', pid }]);
    t.same((await read('select body from notes order by 1')).rows, [
      { body: 'acknowledged' },
      { body: 'order' },
    ]);
  },
);

await t.test('a database with an extension gets the full one at once', async (t) => {
  const { read } = await newTenant(t, 'database', ({ sql }) =>
    sql('create extension citext schema public'),
  );
  t.same((await read('select 1')).tried, ['bind']);
});

await t.test('what it cannot do is left to the full one', async (t) => {
  const changes = {
    'a new extension': 'create extension citext schema public',
    'a move': 'update leasehold_catalog.residents set move = gen_random_uuid()',
    'a higher isolation level': `do $$ begin execute format(
      'alter database %I set default_transaction_isolation = serializable', current_database()); end $$`,
  };
  for (const [name, change] of Object.entries(changes)) {
    await t.test(name, async (t) => {
      const { read, sql, access } = await newTenant(t, 'database');
      t.same((await read('select 1')).tried, ['light']);
      await sql(change);
      access.endpoint.budget().retire(access.endpoint);
      t.match(await read('select 1 as n'), { rows: [{ n: 1 }], tried: ['light', 'bind'] });
      t.same((await read('select 1')).tried, ['bind']);
    });
  }
});

await t.test('it refuses a tenant that is fenced, is being fenced or is gone', async (t) => {
  const { read, sql, access, record } = await newTenant(t, 'database');
  await read('select 1');
  const { main } = record.placements;
  const fence = await connectTo(t, withParts(app.db.superuserUrl, { pathname: main.database }));
  const states = [
    () => fence.query(`select pg_advisory_lock(${residentSql(main, record.key).lock})`),
    () =>
      fence.query(
        `select pg_advisory_unlock_all(); update leasehold_catalog.residents set state = 'fenced'`,
      ),
    () => sql('delete from leasehold_catalog.residents'),
  ];
  for (const enter of states) {
    await enter();
    access.triesLightBinding = true;
    await t.rejects(read('select * from notes'), {
      code: 'TENANT_UNAVAILABLE',
      message: /being moved/,
    });
  }
});
