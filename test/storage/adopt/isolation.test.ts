import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { addMember } from '../../../src/index.ts';
import { KEY_TYPES, startAdopted, trackerMap, trackerSql } from '../../support/adoption.ts';
import { isolationSuite } from '../../support/isolation-suite.ts';
import { query, withParts } from '../../support/postgres.ts';

const id = () =>
  p
    .uuid()
    .primary()
    .onCreate((entity) => entity.id ?? crypto.randomUUID());
const Shelf = defineEntity({
  name: 'Shelf',
  tableName: 'shelves',
  properties: { id: id(), label: p.text() },
});
const Tag = defineEntity({
  name: 'Tag',
  tableName: 'tags',
  properties: { id: id(), label: p.text() },
});
const Item = defineEntity({
  name: 'Item',
  tableName: 'items',
  properties: {
    id: id(),
    sku: p.text(),
    note: p.text().default(''),
    shelf: () => p.manyToOne(Shelf).ref().nullable(),
    tags: () => p.manyToMany(Tag).pivotTable('item_tags'),
  },
});

const shelvesSql = (type) => `
  create table shelves (id uuid primary key, tenant_id ${type} not null, label text not null);
  create table tags (id uuid primary key, tenant_id ${type} not null, label text not null);
  create table items (
    id uuid primary key, tenant_id ${type} not null references accounts, sku text not null,
    note text not null default '', shelf_id uuid references shelves, unique (tenant_id, sku));
  create table item_tags (item_id uuid references items, tag_id uuid references tags, primary key (item_id, tag_id));`;
const column = { column: 'tenant_id' };
const adopts = trackerMap(
  { shelves: column, tags: column, items: column, item_tags: { parent: 'items' } },
  { schema: 'public' },
);

const OWN = [
  'accounts',
  'projects',
  'tasks',
  'comments',
  '"Reaction Log"',
  'events',
  '"Open Tasks"',
];
const EVERYTHING = `select ${[
  ...OWN,
  'users',
  'memberships',
  'templates',
  'template_fields',
  'countries',
  'secrets',
]
  .map((table, at) => `array(select t::text from ${table} t order by 1) as t${at}`)
  .join()}`;

for (const [keyType, [type, , keyOfB]] of Object.entries(KEY_TYPES)) {
  // With the text keys, only the policies and triggers stand between a request and the tables.
  const grants =
    keyType === 'text'
      ? 'grant all on all tables in schema public to public; revoke all on all_projects from public'
      : '';
  await t.test(`adopted tables with ${keyType} keys`, async (t) => {
    const app = await startAdopted(t, {
      keyType,
      sql: trackerSql(keyType) + shelvesSql(type) + grants,
      adopts,
      entities: [Shelf, Tag, Item],
      pool: { maxContexts: 1 },
      server: { maxConnections: 1 },
    });
    const { names, status, run, old, withTenant } = app;

    await t.test('pass the isolation suite', (t) =>
      isolationSuite(t, app, 'a', 'b', { Item, Shelf, Tag }),
    );

    await t.test('show each tenant the rows of their entries', async (t) => {
      for (const tenant of ['a', 'b']) {
        for (const table of OWN) t.same(await names(tenant, table), [tenant], table);
        t.same(await names(tenant, 'users'), [tenant, 'both']);
        t.same(await names(tenant, 'public.templates'), [tenant, 'shared']);
        t.same(await names(tenant, 'template_fields'), [tenant, 'shared']);
        t.same(await names(tenant, 'countries'), ['Netherlands']);
      }
      t.same([await names('a', 'events_a'), await names('a', 'events_rest')], [['a'], []]);
      t.same([await names('b', 'events_a'), await names('b', 'events_rest')], [[], ['b']]);
    });

    await t.test('show nothing to the login while no tenant is bound', async (t) => {
      const { placements } = await app.runtime.registry.tenants.byName('a');
      const { user, password } = app.runtime.addresses.request(placements.main);
      const url = withParts(app.db.url, { username: user, password });
      for (const table of [...OWN, 'users', 'templates', 'template_fields', 'events_a'])
        t.same(await query(url, `table ${table}`), [], table);
    });

    await t.test('are unchanged by writes that a tenant may not make', async (t) => {
      const before = await old(EVERYTHING);
      const refused = {
        403: [
          'select from secrets',
          'select from schema_migrations',
          'select from all_projects',
          `insert into secrets values (2, 'x')`,
          'truncate secrets',
          'truncate events_a',
          `insert into countries values ('XX')`,
          `update countries set name = 'x'`,
          `delete from countries where code = 'none'`,
          `insert into users (name) values ('x')`,
          `update users set name = 'x'`,
          'delete from users where id = 1',
          'delete from accounts',
          `insert into accounts select * from accounts`,
          ['update accounts set id = ?', KEY_TYPES[keyType][3]],
          `insert into templates (account_id, name) values (null, 'for everyone')`,
          'update templates set account_id = null',
          `insert into tasks (id, project_id) values (2, 1) on conflict (id) do update set name = 'x'`,
        ],
        404: [
          ['insert into projects (account_id) values (?)', keyOfB],
          ['update projects set account_id = ?', keyOfB],
          ['insert into events_rest ("AccountId") values (?)', keyOfB],
          ['update events set "AccountId" = ?', keyOfB],
          'insert into tasks (project_id) values (2)',
          'update tasks set project_id = 2',
          'insert into "Reaction Log" ("commentId") values (2)',
          'insert into template_fields (template_id) values (3)',
          'update projects set template_id = 2',
          'update tasks set assignee_id = 2',
          'update tasks set blocked_by = 2',
          'update tasks set moved_from = 2',
          'insert into events (task_id) values (2)',
          'update events_a set task_id = 2',
          'insert into memberships (user_id) values (2)',
          'insert into memberships (user_id) values (4)',
          'update memberships set user_id = 2 where user_id = 1',
          'update memberships set invited_by = 2',
          'with m as (insert into memberships (user_id) values (2) returning 1) select name from users, m',
        ],
        200: [
          `update templates set name = 'x' where id <> 1`,
          'delete from templates where id <> 1',
          'delete from template_fields where id <> 1',
          'update template_fields set template_id = 1 where id <> 1',
          'delete from "Reaction Log" where id = 2',
          `update accounts set name = 'x' where name = 'b'`,
        ],
      };
      for (const [expected, writes] of Object.entries(refused)) {
        for (const [sql, ...values] of writes.map((write) => [write].flat()))
          t.equal(await status('a', sql, values), Number(expected), sql);
      }
      t.same(await old(EVERYTHING), before);
    });

    await t.test("answer for another tenant's row exactly as for a missing one", async (t) => {
      for (const sql of [
        'insert into tasks (project_id) values (?)',
        'update tasks set blocked_by = ?',
        'update tasks set moved_from = ?',
        'insert into memberships (user_id) values (?)',
      ]) {
        const [foreign, missing] = [await run('a', sql, [2]), await run('a', sql, [99])];
        t.same([foreign.status, foreign.body.detail], [404, missing.body.detail], sql);
      }
    });

    await t.test('take inserts without the tenant column', async (t) => {
      const { body } = await run(
        'b',
        `insert into projects (name, template_id) values ('new', 3) returning id, account_id::text, created::text`,
      );
      t.match(body, [{ account_id: keyOfB, created: '2020-01-02' }]);
      t.ok(body[0].id >= 100, 'the sequence works');
      t.equal(await status('a', `insert into events (name) values ('new')`), 200);
      t.same(await old('select name from events_a order by 1'), [{ name: 'a' }, { name: 'new' }]);
      const pointingAhead = `insert into tasks (id, project_id, blocked_by, assignee_id) values (10, 1, 11, 3), (11, 1, 11, 1)`;
      t.equal(
        await status('a', pointingAhead),
        200,
        'rows of one statement can point at each other',
      );
      await withTenant('a', ({ em }) =>
        em.transactional(async (em) => {
          await em.execute('update tasks set moved_from = 50 where id = 10');
          await em.execute('insert into projects (id) values (50)');
          await em.execute('update tasks set moved_from = 51 where id = 11');
          await em.execute('delete from tasks where id = 11');
        }),
      );
      t.equal(await status('a', `update accounts set slug = 'renamed'`), 200);
    });

    await t.test('let addMember, and nothing after it, add a stranger', async (t) => {
      await withTenant('a', async ({ em }) => {
        t.match(await addMember(em, 'memberships', { user_id: 4, name: 'a' }), { user_id: 4 });
        const both = em.transactional(async (em) => {
          await em.execute('delete from memberships where user_id = 4');
          await addMember(em, 'memberships', { user_id: 4 });
          await em.execute('insert into memberships (user_id) values (2)');
        });
        await t.rejects(both, { code: '23503' });
        await t.rejects(addMember(em, 'memberships', { user_id: 99 }), { code: '23503' });
        await t.rejects(addMember(em, 'memberships', { user_id: 4, account_id: keyOfB }), {
          code: '23503',
        });
      });
      t.same(await names('a', 'users'), ['a', 'both', 'nobody']);
      t.same(await names('b', 'users'), ['b', 'both']);
    });

    await t.test('keep a pointer to a user who has left, until it is set again', async (t) => {
      await old(`update tasks set assignee_id = 2 where id = 1`);
      t.equal(await status('a', `update tasks set name = 'a', assignee_id = 2 where id = 1`), 200);
    });

    await t.test("stop a cascade before it reaches another tenant's rows", async (t) => {
      await old('update tasks set blocked_by = 1 where id = 2');
      t.equal(await status('a', 'delete from projects where id = 1'), 409);
      await old('update tasks set blocked_by = null; update events set task_id = 1 where id = 2');
      t.equal(await status('a', 'delete from projects where id = 1'), 409);
      await old('update events set task_id = null where id = 2');
      t.equal(await status('a', 'delete from projects where id = 1'), 200);
      t.same([await names('a', '"Reaction Log"'), await names('b', '"Reaction Log"')], [[], ['b']]);
    });
  });
}
