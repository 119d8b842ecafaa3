import { EntitySchema } from '@mikro-orm/core';
import t from 'tap';
import { MODES, startApp } from '../../support/app.ts';
import {
  addNote,
  bodies,
  byHand,
  exportArchive,
  importArchive,
  migrate,
  move,
  notes,
  sqlIn,
} from '../../support/notes.ts';
import { awkward, FILLING, run } from '../move/awkward.ts';

const Country = new EntitySchema({
  name: 'Country',
  tableName: 'countries',
  properties: { code: { type: 'string', primary: true } },
});
let runs = 0;
const tables = {
  name: '002',
  up: ({ query }) => {
    runs++;
    return query(`create type stage as enum ('new');
      create table countries (code text primary key); insert into countries values ('se');
      alter table notes add stage stage, add tag varchar(5), add spare int, add country text references countries;
      create materialized view codes as select code from countries;
      create table spread (tenant_id uuid, n int) partition by hash (n);
      create table spread_0 partition of spread for values with (modulus 2, remainder 0);
      create table years (tenant_id uuid, n int) partition by list (n)`);
  },
};
const later = { name: '003', up: 'create index on notes (tenant_id, body)' };
const modules = (...more) => [{ ...notes(tables, ...more), globalEntities: [Country] }, awkward];
const FORGET = 'delete from leasehold_catalog.migrated_shapes where schema = current_schema()';

let app = await startApp(t, { modules: modules() });

async function tenant(id, sql, mode = 'schema') {
  await addNote(await app.register(id, { mode }), 'kept');
  const { key } = await app.runtime.registry.tenants.byName(id);
  if (sql) await byHand(app, id, sql.replaceAll(':key', `'${key}'`));
}

async function assertRefused(t, id, message, query = {}) {
  const reply = await exportArchive(app, id, query);
  if (t.equal(reply.statusCode, 409)) t.match(reply.json().detail, message);
}

async function assertImports(t, id, query = {}) {
  const { statusCode, rawPayload } = await exportArchive(app, id, query);
  if (!t.equal(statusCode, 200, statusCode === 200 ? 'exported' : String(rawPayload))) return;
  const { status, error } = await importArchive(app, rawPayload, { id: `${id}-copy` });
  if (t.equal(status, 'succeeded', error?.message))
    t.same(await bodies(app.as(`${id}-copy`)), ['kept']);
}

const EXTRAS = `alter table notes add extra text; update notes set extra = 'x';
  create table mine (tenant_id uuid); insert into mine values (:key)`;
await tenant('migrated', EXTRAS);
await tenant('adopted', 'alter table notes add adopted int');
await tenant('untouched');
await app.app.close();
const adopting = { name: '004', up: 'alter table notes add if not exists adopted int' };
app = await startApp(t, { like: app, modules: modules(later, adopting) });
await migrate(app);

await t.test('what was made by hand is still known after a migration', async (t) => {
  await assertRefused(t, 'migrated', 'table mine; column extra of table notes.');
  await assertImports(t, 'migrated', { withoutExtras: true });
  await assertImports(t, 'adopted');
});

await t.test(
  'what was made by hand is known in tables of release 0.1.0, also after a repair',
  async (t) => {
    await tenant('repaired', `${EXTRAS}; ${FORGET}`);
    await migrate(app, { repair: true });
    await assertRefused(t, 'repaired', 'table mine; column extra of table notes.');
  },
);

await t.test('tables that only migrations have touched need no option', async (t) => {
  const exportRuns = async (id) => {
    const before = runs;
    t.equal((await exportArchive(app, id)).statusCode, 200);
    return runs - before;
  };
  t.equal(await exportRuns('untouched'), 0, 'and no migration runs for them');
  for (const mode of MODES) {
    await tenant(mode, undefined, mode);
    await run(app, mode, ...FILLING);
    t.equal(await exportRuns(mode), 0);
    await byHand(app, mode, FORGET);
    t.same(
      [await exportRuns(mode), await exportRuns(mode)],
      [1, 0],
      'older ones are compared once',
    );
    const to = mode === 'schema' ? 'database' : 'schema';
    t.match(await move(app, mode, { mode: to }), { status: 'succeeded' });
  }
});

for (const [id, sql, message] of [
  ['enum', `alter type stage add value 'old'; commit; update notes set stage = 'old'`, /stage/],
  ['long', `alter table notes alter tag type text; update notes set tag = 'too long'`, /tag/],
  ['null', 'alter table notes alter body drop not null; update notes set body = null', /body/],
  ['dropped', 'alter table notes drop spare', /spare/],
  ['global', `insert into countries values ('no'); update notes set country = 'no'`, /countries/],
  ['twice', 'alter table notes drop constraint notes_pkey; insert into notes table notes', /pkey/],
  [
    'hash',
    `create table spread_1 partition of spread for values with (modulus 2, remainder 1);
     insert into spread select :key, generate_series(1, 9)`,
    /spread/,
  ],
]) {
  await t.test(`rows that an import could not take are not exported: ${id}`, async (t) => {
    await tenant(id, sql);
    await assertRefused(t, id, message);
    await assertRefused(t, id, message, { withoutExtras: true });
  });
}

await t.test('a change that no row needs does not stop an export', async (t) => {
  await tenant(
    'harmless',
    `alter type stage add value 'old'; alter table notes alter body drop not null`,
  );
  await assertImports(t, 'harmless');
});

await t.test('an export can go on without a wider type, global rows and a view', async (t) => {
  await tenant(
    'wide',
    `alter table notes alter tag type varchar(50); insert into countries values ('no');
     create materialized view totals as select count(*) from notes`,
    'database',
  );
  await assertRefused(
    t,
    'wide',
    'materialized view totals; changes to the rows of table countries; changes to column tag of table notes.',
  );
  await assertImports(t, 'wide', { withoutExtras: true });
});

await t.test('the comparisons leave nothing behind', async (t) => {
  await tenant('compared', FORGET);
  await assertImports(t, 'compared');
  const left = `select nspname from pg_namespace where nspname ~ '^leasehold_export_'`;
  t.same(await app.db.sql(left), []);
});

await t.test('a move names each change, and can go on without a column', async (t) => {
  await tenant(
    'moved',
    `alter type stage add value 'old'; update notes set spare = 1;
     alter table notes add extra text, alter spare set not null; update notes set extra = 'x';
     grant select (body) on notes to pg_monitor;
     create table years_1 partition of years for values in (1);
     call leasehold_catalog.protect('years_1'); insert into years values (:key, 1)`,
  );
  const leftOut = [
    'changes to column spare of table notes',
    'changes to type stage',
    'column extra of table notes',
    'rights of pg_monitor on column body of notes',
    'table years_1 as a partition (its rows are kept)',
  ];
  t.match((await move(app, 'moved', { mode: 'database' })).error.message, leftOut.join('; '));
  const { result } = await move(app, 'moved', { mode: 'database', withoutExtras: true });
  t.same(result?.leftOut, leftOut);
  t.same(await sqlIn(app, 'moved', 'select body, n from notes, years'), [{ body: 'kept', n: 1 }]);
});

await t.test('an export from where the tenant no longer lives gives the remedy', async (t) => {
  await tenant('gone');
  await byHand(
    app,
    'gone',
    `update leasehold_catalog.residents set state = 'fenced' where schema = current_schema()`,
  );
  await assertRefused(t, 'gone', 'leasehold tenants attach gone');
});

await t.test('a failed import names the archive as the side that differs', async (t) => {
  await tenant(
    'retired',
    `insert into leasehold_catalog.migrations values (current_schema(), 'old', '001'); ${FORGET}`,
  );
  const { rawPayload } = await exportArchive(app, 'retired');
  const { error } = await importArchive(app, rawPayload, { id: 'retired-copy' });
  t.match(error.message, 'Only the archive has had the migration old/001');
});
