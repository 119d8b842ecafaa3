import t from 'tap';
import { migratePlacement } from '../../../src/storage/migrate/migrate-placement.ts';
import { MODES, startApp } from '../../support/app.ts';
import {
  addNote,
  bodies,
  exportArchive,
  importArchive,
  migrate,
  move,
  notes,
  sqlIn,
} from '../../support/notes.ts';

const marking = {
  name: 'marking',
  dependsOn: ['notes'],
  migrations: [{ name: '001-mark', up: `update notes set body = body || '+'` }],
};

await t.test(
  'rows go through the migration of a module that one instance lacks once',
  async (t) => {
    const old = await startApp(t, { modules: [notes()] });
    for (const id of ['ahead', 'behind'])
      await addNote(await old.register(id, { mode: 'schema' }), id);
    const unmarked = (await exportArchive(old, 'behind')).rawPayload;
    const next = await startApp(t, { like: old, modules: [notes(), marking] });
    await next.register('neighbour');
    const { placements } = await next.runtime.registry.tenants.byName('ahead');
    await migratePlacement(next.runtime, placements.main);
    const marked = (await exportArchive(old, 'ahead')).rawPayload;

    const refused = (side) => ({
      status: 'failed',
      error: { message: `Only the ${side} has had the migration marking/001-mark` },
    });
    t.match(await move(old, 'ahead', { mode: 'database' }), refused('source'));
    t.match(await move(old, 'behind', { mode: 'shared' }), refused('target'));
    t.match(await importArchive(old, marked, { id: 'copy', mode: 'schema' }), refused('archive'));
    t.match(await importArchive(old, unmarked, { id: 'copy', mode: 'shared' }), refused('target'));

    await migrate(next);
    t.match(await move(next, 'ahead', { mode: 'database' }), { status: 'succeeded' });
    t.match(await importArchive(next, unmarked, { id: 'copy', mode: 'shared' }), {
      status: 'succeeded',
    });
    for (const [id, body] of Object.entries({
      ahead: 'ahead+',
      behind: 'behind+',
      copy: 'behind+',
    }))
      t.same(await bodies(next.as(id)), [body]);
  },
);

const POLICY = `create policy by_user on notes as restrictive using (current_setting('app.user', true) = 'ann')`;
const BACKFILL = `update notes set body = body || '+'`;

await t.test('a policy hides no row from a backfill', async (t) => {
  const first = await startApp(t, { modules: [notes()] });
  for (const mode of MODES) await addNote(await first.register(mode, { mode }), 'a');
  const later = [];
  const step = async (name, migration, expected) => {
    later.push({ name, ...migration });
    const app = await startApp(t, { like: first, modules: [notes(...later)] });
    const operation = await migrate(app);
    for (const mode of MODES)
      t.same(
        await sqlIn(app, mode, 'select body from notes'),
        [{ body: expected }],
        `${name}, ${mode}`,
      );
    await app.app.close();
    return operation;
  };
  await step('in the same text', { up: `${POLICY}; ${BACKFILL}` }, 'a+');
  t.same(await bodies(first.as('shared')), [], 'requests are still held to it');
  const spoofed = await first.withTenant('shared', ({ em }) =>
    em.transactional(async (tx) => {
      await tx.execute('set local leasehold.maintenance = on');
      return tx.execute('table notes');
    }),
  );
  t.same(spoofed, []);
  await step('in a later release', { up: BACKFILL, transaction: false }, 'a++');
  await step(
    'after the policy is altered',
    { up: `alter policy by_user on notes using (false); ${BACKFILL}` },
    'a+++',
  );
  for (const mode of MODES) await sqlIn(first, mode, POLICY.replace('by_user', 'by_hand'));
  await step('after one is added by hand', { up: BACKFILL }, 'a++++');
  const forced = `create table copies as select tenant_id, body from notes;
    alter table copies enable row level security, force row level security;
    update notes set body = (select body || '+' from copies)`;
  await step('on a table that the migration has forced', { up: forced }, 'a+++++');
  const needsSetting = `create policy by_body on notes as restrictive using (body = current_setting('app.body'))`;
  await step('that needs a setting', { up: `${needsSetting}; ${BACKFILL}` }, 'a++++++');
  const alone = `do $$ begin if true then ${POLICY.replace('by_user', 'alone')}; end if; end $$`;
  await step('that a block adds', { up: `${BACKFILL}; ${alone}; ${BACKFILL}` }, 'a++++++++');

  const block = (then) => `do $$ begin ${POLICY.replace('by_user', 'in_block')}; ${then}; end $$`;
  for (const [name, migration] of Object.entries({
    'in the block that adds it': { up: block(BACKFILL) },
    'after an earlier write': { up: `${BACKFILL}; ${block(BACKFILL)}` },
    'in a block that reads': { up: block('insert into copies select tenant_id, body from notes') },
    'in a function that a query calls': {
      up: `create function fill() returns int language plpgsql
          as $$ begin ${POLICY.replace('by_user', 'in_block')}; ${BACKFILL}; return 1; end $$;
        with done as (select fill()) table done`,
    },
    'outside a transaction': { up: block(BACKFILL), transaction: false },
    'in a block that commits': { up: block(`commit; ${BACKFILL}`), transaction: false },
  })) {
    const failed = await step(name, migration, 'a++++++++');
    t.match(failed, { status: 'failed', error: { message: /policy in_block on notes/ } }, name);
    later.pop();
  }
});

await t.test('a script is cut into statements as PostgreSQL would', async (t) => {
  const up = `
    create function semi() returns text language sql begin atomic select case when true then ';' end; end;
    /* a /* nested; */ comment's; */ create view a as select E'\\';' as "x;y", $a$ $$; $a$ as z; -- it's;
    begin; create view b as select semi(); commit;;`;
  const app = await startApp(t, { modules: [notes({ name: '002', up })] });
  await app.register('acme');
  const rows = await app.withTenant('acme', ({ em }) => em.execute('select * from a, b'));
  t.same(rows, [{ 'x;y': "';", z: ' $$; ', semi: ';' }]);
});
