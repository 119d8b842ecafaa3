import t from 'tap';
import { recordAsMigrated } from '../../src/storage/catalog/migrated-shape.ts';
import { Transfer } from '../../src/storage/copy/transfer.ts';
import { readShape } from '../../src/storage/placement-shape.ts';
import { startApp } from '../support/app.ts';
import { ahead } from '../fleet/move/awkward.ts';
import {
  addNote,
  bodies,
  byHand,
  exportArchive,
  importArchive,
  move,
  notes,
  sqlIn,
} from '../support/notes.ts';

const up = `create type mood as enum ('calm'); create function answer() returns int language sql as 'select 42';
  create view latest as select body from notes; create index on notes (tenant_id, body)`;
const app = await startApp(t, { modules: [notes({ name: '002', up })] });
const purge = (id) => app.admin('DELETE', `/admin/tenants/${id}?purge=true`);
const failedWith = (...names) => ({
  status: 'failed',
  error: { message: new RegExp(names.join('.*')) },
});

async function tenant(id, mode) {
  await addNote(await app.register(id, { mode }), 'kept');
  return (sql) => byHand(app, id, sql);
}

for (const mode of ['schema', 'database']) {
  await t.test(`what depends on a ${mode} tenant from outside is never dropped`, async (t) => {
    const id = `watched-${mode}`;
    const sql = await tenant(id, mode);
    const { database } = (await app.runtime.registry.tenants.byName(id)).placements.main;
    await sql(`create schema reports; create view reports.every as select body from notes;
      create table reports.moods (n int, mood mood); insert into reports.moods values (1, 'calm')`);
    const names = ['table column reports.moods.mood', 'view reports.every'];
    t.match(await move(app, id, { mode: 'shared', withoutExtras: true }), failedWith(...names));
    t.same(await bodies(app.as(id)), ['kept']);
    t.match(await purge(id), { status: 409, body: { detail: new RegExp(names.join('.*')) } });
    const outside = 'select mood, body from reports.moods, reports.every';
    t.same(await app.db.sql(`set leasehold.maintenance = on; ${outside}`, undefined, database), [
      { mood: 'calm', body: 'kept' },
    ]);
    await app.db.sql('drop schema reports cascade', undefined, database);
    t.equal((await purge(id)).status, 204);
  });
}

await t.test('a view that appears at the end of a move keeps the source', async (t) => {
  const sql = await tenant('late', 'schema');
  ahead(t, Transfer.prototype, 'backlog', () =>
    sql('create view public.late as select body from notes'),
  );
  t.match(await move(app, 'late', { mode: 'shared' }), {
    result: { tidy: false, untidy: /view public.late/ },
  });
  t.same(await app.db.sql('drop view public.late; select 1 as dropped'), [{ dropped: 1 }]);
});

await t.test('rows outside that refer to shared rows are not deleted with them', async (t) => {
  const sql = await tenant('referred', 'shared');
  await tenant('unreferred', 'shared');
  const { key } = await app.runtime.registry.tenants.byName('referred');
  await sql(`create table public.flags (t uuid, note uuid, foreign key (t, note) references notes on delete cascade);
    insert into public.flags select tenant_id, id from notes where tenant_id = '${key}'`);
  t.match(await move(app, 'referred', { mode: 'schema' }), failedWith('public.flags'));
  t.match(await purge('referred'), { status: 409, body: { detail: /public.flags/ } });
  t.equal((await purge('unreferred')).status, 204);
  t.equal((await app.db.sql('table public.flags')).length, 1);
  await app.db.sql('drop table public.flags');
});

await t.test('a move names all that was made by hand, and goes on only when told to', async (t) => {
  const sql = await tenant('busy', 'database');
  await sql(`create materialized view totals as select count(*) from notes;
    create sequence numbers;
    select lo_from_bytea(0, 'x');
    create view mine as select 1;
    create function double(int) returns int language sql return 2 * $1;
    create or replace function answer() returns int language sql as 'select 43';
    create or replace view latest with (security_invoker) as select body from notes limit 1;
    create index by_length on notes (length(body));
    alter table notes add constraint short check (length(body) < 99);
    create table hidden (n int primary key); insert into hidden values (1);
    alter table hidden enable row level security, force row level security;
    create schema archive; create table archive.old ();
    create extension citext;
    grant select on notes to pg_monitor`);
  const expected = [
    '1 large object',
    'changes to function answer()',
    'changes to view latest',
    'extension citext',
    'function "double"(integer)',
    'index by_length',
    'materialized view totals',
    'rights of pg_monitor on notes',
    'schema archive',
    'sequence numbers',
    'table archive.old',
    'table constraint short on notes',
    'table hidden',
    'view mine',
  ];
  const names = (text) => text.replaceAll('"', '');
  const { error } = await move(app, 'busy', { mode: 'schema' });
  t.same(names(/creates: (.*)\. Add it/.exec(error.message)[1]).split('; '), expected.map(names));
  t.same(await sqlIn(app, 'busy', 'table hidden'), [{ n: 1 }]);
  const { result } = await move(app, 'busy', { mode: 'schema', withoutExtras: true });
  t.same(result.leftOut.map(names), expected.map(names));
  t.same(await bodies(app.as('busy')), ['kept']);
  await byHand(app, 'busy', 'create index by_hand on notes (body)');
  t.match(
    await move(app, 'busy', { mode: 'shared' }),
    failedWith('index by_hand'),
    'from a schema too',
  );
});

await t.test('an export names the data that it would leave out', async (t) => {
  const sql = await tenant('exported', 'schema');
  const { key } = await app.runtime.registry.tenants.byName('exported');
  await sql(`create table plain as select 1 as n; alter table notes add extra int;
    create table guarded (tenant_id uuid); insert into guarded values ('${key}');
    call leasehold_catalog.protect('guarded')`);
  const list = 'table guarded; column extra of table notes; table plain';
  const refusal = await exportArchive(app, 'exported');
  t.match([refusal.statusCode, refusal.json().detail], [409, list]);
  const { rawPayload, headers } = await exportArchive(app, 'exported', { withoutExtras: true });
  t.equal(decodeURI(headers['leasehold-left-out']), list);
  t.match(await importArchive(app, rawPayload, { id: 'imported' }), { status: 'succeeded' });
  t.same(await bodies(app.as('imported')), ['kept']);

  // This instance lacks one of the migrations, so the export cannot rebuild the tables to compare.
  await sql(`alter table notes drop extra;
    insert into leasehold_catalog.migrations values (current_schema(), 'retired', '001')`);
  t.match((await exportArchive(app, 'exported')).json().detail, /creates: table plain\./);
});

await t.test('an import names the tables of an archive that no migration creates', async (t) => {
  const sql = await tenant('trusting', 'schema');
  const { key, placements } = await app.runtime.registry.tenants.byName('trusting');
  await sql(`create table guarded (tenant_id uuid); insert into guarded values ('${key}')`);
  // Recording the table as migrated makes the export include it, as release 0.1.0 did.
  await app.runtime.owner.withDatabase(placements.main, async (client) => {
    const { schema } = placements.main;
    await recordAsMigrated(client, schema, await readShape(client, schema));
  });
  const older = (await exportArchive(app, 'trusting')).rawPayload;
  t.match(
    await importArchive(app, older, { id: 'older' }),
    failedWith('guarded has rows', 'without-extras'),
  );
  const { result } = await importArchive(app, older, { id: 'older', withoutExtras: true });
  t.same(result.leftOut, ['table guarded']);
});
