import t from 'tap';
import { Transfer } from '../../../src/storage/copy/transfer.ts';
import { eventually, MODES, startApp } from '../../support/app.ts';
import { ahead } from '../../fleet/move/awkward.ts';
import { byHand, exportArchive, importArchive, migrate, move } from '../../support/notes.ts';

const tables = {
  name: '001',
  up: `create domain code as text;
    create table shelves (tenant_id uuid, id int, primary key (tenant_id, id));
    create table items (tenant_id uuid, id int, n int, code code, shelf int, primary key (tenant_id, id));
    create table events (tenant_id uuid, year int, primary key (tenant_id, year)) partition by list (year);
    create table events_2020 partition of events for values in (2020)`,
};
const stricter = {
  name: '002',
  up: `alter table items add constraint positive check (n > 0) not valid,
      add constraint shelved foreign key (tenant_id, shelf) references shelves deferrable initially deferred not valid;
    comment on constraint positive on items is 'it''s new';
    alter domain code add constraint upper check (value = upper(value)) not valid`,
};
const stock = (...migrations) => [{ name: 'stock', migrations }];

const first = await startApp(t, { modules: stock(tables) });
await first.register('acme', { mode: 'schema' });
await first.withTenant('acme', ({ em }) =>
  em.execute(`insert into items (id, n, code, shelf) values (1, -1, 'old', 9)`),
);
await byHand(
  first,
  'acme',
  `create table events_2021 partition of events for values in (2021);
  call leasehold_catalog.protect('events_2021')`,
);
await first.withTenant('acme', ({ em }) =>
  em.execute('insert into events (year) values (2020), (2021)'),
);
await first.app.close();
const app = await startApp(t, { like: first, modules: stock(tables, stricter) });
await migrate(app);
const run = (id, text) => app.withTenant(id, ({ em }) => em.execute(text));

const CONSTRAINTS = `select conname, pg_get_constraintdef(oid), obj_description(oid, 'pg_constraint') from pg_constraint
  where not convalidated and connamespace = current_schema()::regnamespace order by 1`;
const constraints = await run('acme', CONSTRAINTS);

async function assertWhole(t, id) {
  t.same(await run(id, 'select n, code, shelf from items'), [{ n: -1, code: 'old', shelf: 9 }]);
  t.same(await run(id, 'select year from events order by 1'), [{ year: 2020 }, { year: 2021 }]);
  t.same(await run(id, CONSTRAINTS), constraints, 'the constraints are as they were');
  await t.rejects(run(id, 'insert into items (id, n) values (2, -1)'), /positive/);
}

const { rawPayload } = await exportArchive(app, 'acme');

for (const mode of MODES) {
  await t.test(`rows that could not be written anew are imported in ${mode} mode`, async (t) => {
    t.match(await importArchive(app, rawPayload, { id: mode, mode }), { status: 'succeeded' });
    await assertWhole(t, mode);
  });
}

await t.test('rows that fail a check are copied only if it depends on the time', async (t) => {
  const up = `create table offers (tenant_id uuid primary key, n int constraint small check (n < 9),
    ends timestamptz constraint future check (ends > clock_timestamp()))`;
  const own = await startApp(t, { modules: stock({ name: '001', up }) });
  const sql = (id, text) => own.withTenant(id, ({ em }) => em.execute(text));
  const copy = async (id) =>
    importArchive(own, (await exportArchive(own, 'acme')).rawPayload, { id });
  await own.register('acme', { mode: 'schema' });
  await sql('acme', `insert into offers (n, ends) values (1, clock_timestamp() + '0.5 s')`);
  await eventually(async () => (await sql('acme', 'select from offers where ends < now()')).length);
  t.match(await copy('late'), { status: 'succeeded' });
  t.same(await sql('late', 'select n from offers'), [{ n: 1 }]);
  await byHand(
    own,
    'acme',
    'alter table offers drop constraint small; update offers set n = 9, ends = null',
  );
  t.match((await exportArchive(own, 'acme')).json().detail, /constraint small.*"small"/);
});

await t.test('rows that could not be written anew are moved', async (t) => {
  await importArchive(app, rawPayload, { id: 'moving', mode: 'schema' });
  t.match(await move(app, 'moving', { mode: 'database' }), { status: 'succeeded' });
  await assertWhole(t, 'moving');
  t.match(await move(app, 'acme', { mode: 'database' }), {
    error: { message: /table events_2021/ },
  });
  await run('acme', 'delete from events where year = 2021');
  ahead(t, Transfer.prototype, 'verify', () =>
    run('acme', 'insert into events (year) values (2021)'),
  );
  t.match(await move(app, 'acme', { mode: 'database', withoutExtras: true }), {
    status: 'succeeded',
  });
  await assertWhole(t, 'acme');
});
