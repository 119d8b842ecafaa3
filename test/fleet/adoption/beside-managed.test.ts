import { defineEntity, p, sql } from '@mikro-orm/core';
import t from 'tap';
import { diagnose } from '../../../src/doctor/diagnose.ts';
import { compileQuery, defineModel, defineTenantEntity, nextNumber } from '../../../src/index.ts';
import { sqlRoute, startAdopted, trackerSql } from '../../support/adoption.ts';

const Account = defineEntity({
  name: 'Account',
  tableName: 'accounts',
  properties: { id: p.integer().primary() },
});
const Project = defineEntity({
  name: 'Project',
  tableName: 'projects',
  properties: {
    id: p.integer().primary(),
    account: () => p.manyToOne(Account),
    name: p.text(),
    tasks: () => p.oneToMany(Task).mappedBy('project'),
  },
});
const Task = defineEntity({
  name: 'Task',
  tableName: 'tasks',
  properties: { id: p.integer().primary(), project: () => p.manyToOne(Project), name: p.text() },
});
const ManagedProject = defineTenantEntity({
  name: 'Project',
  tableName: 'projects',
  properties: { name: p.text() },
});

const boards = {
  name: 'boards',
  entities: [ManagedProject],
  migrations: [
    {
      name: '001',
      up: 'create table projects (tenant_id uuid, id uuid, name text, primary key (tenant_id, id))',
    },
  ],
  seed: ({ em, tenant }) => void em.create(ManagedProject, { name: `managed ${tenant.id}` }),
  routes: sqlRoute('boards'),
};

/** It names `projects` without a schema, as the old application's own triggers do. */
const TRIGGER = `
  create function touch() returns trigger language plpgsql as $$
    begin update projects set created = '2021-01-01' where id = new.project_id; return new; end $$;
  create trigger touch after update on tasks for each row execute function touch();
  create constraint trigger touch_later after insert on tasks initially deferred for each row execute function touch();`;

const app = await startAdopted(t, {
  sql: trackerSql() + TRIGGER,
  entities: [Account, Project, Task],
  modules: [boards],
  pool: { maxContexts: 1 },
  server: { maxConnections: 2 },
});
const { withTenant, module: tracker } = app;
const namesOf = (rows) => rows.map(({ name }) => name).sort();
const ALL = 'select name from projects';

t.test("raw SQL means the table of the route's module", async (t) => {
  for (let round = 0; round < 3; round++) {
    t.same(await app.names('a', 'projects'), ['a']);
    t.same(namesOf((await app.as('a')('POST', '/v1/boards', { sql: ALL })).body), ['managed a']);
  }
  await withTenant('b', async ({ em, emFor }) => {
    t.same(namesOf(await em.execute(ALL)), ['managed b']);
    t.same(namesOf(await emFor(tracker).execute(ALL)), ['b']);
    t.same(
      namesOf(await emFor(tracker).getKysely().selectFrom('projects').select('name').execute()),
      ['b'],
    );
    t.same(namesOf(await em.execute('select name from tasks')), ['b'], 'a name that only one has');
    t.equal(await nextNumber(emFor(tracker), 'invoice'), 1);
  });
});

t.test('an entity means its own table on every EntityManager', async (t) => {
  const compiled = (entity) => compileQuery((em) => em.qb(entity).select('name'));
  const [adopted, managed, raw] = [
    compiled(Project),
    compiled(ManagedProject),
    compileQuery(() => sql`select name from projects`),
  ];
  const Label = defineEntity({
    name: 'Label',
    tableName: 'projects',
    properties: { id: p.integer().primary(), name: p.text() },
  });
  const labels = defineModel({ readOnlyEntities: [Label], module: tracker });
  for (const tenant of ['a', 'b', 'a']) {
    await withTenant(tenant, async ({ em: main, emFor }) => {
      for (const em of [main, emFor(tracker), emFor(tracker, 'read-only'), main.fork()]) {
        for (const [entity, query, name] of [
          [Project, adopted, tenant],
          [ManagedProject, managed, `managed ${tenant}`],
        ]) {
          const found = [
            await em.findAll(entity),
            await em.qb(entity).execute(),
            await query(em),
            await Array.fromAsync(em.stream(entity)),
          ];
          t.same(found.map(namesOf), Array(4).fill([name]));
          t.equal(await em.count(entity, { name }), 1);
        }
      }
      t.same(
        [namesOf(await raw(main)), namesOf(await raw(emFor(tracker)))],
        [[`managed ${tenant}`], [tenant]],
      );
      t.same(namesOf(await emFor(labels).findAll(Label)), [tenant]);
      t.same(
        namesOf(
          (await main.findOne(Project, { name: tenant }, { populate: ['tasks'] })).tasks.getItems(),
        ),
        [tenant],
      );
    });
  }
});

t.test('one transaction writes to both, and triggers find their own tables', async (t) => {
  const write = (em) => {
    const project = em.create(Project, { name: 'new' });
    em.create(Task, { project, name: 'new' });
    em.create(ManagedProject, { name: 'new' });
    return project;
  };
  const counts = `select (select count(*)::int from projects where name = 'new' and created = '2021-01-01') as adopted,
    (select count(*)::int from leasehold_shared.projects where name = 'new') as managed`;
  for (const [done, choose] of [({ em }) => em, ({ emFor }) => emFor(tracker)].entries()) {
    await withTenant('b', async (scope) => {
      const failing = choose(scope)
        .fork()
        .transactional(async (em) => {
          write(em);
          await em.flush();
          throw new Error('Undone.');
        });
      await t.rejects(failing, /Undone/);
      t.same(await app.db.sql(counts), [{ adopted: done, managed: done }]);
      const project = write(choose(scope));
      await choose(scope).flush();
      t.equal(project.account.id, 2, 'the tenant column is filled in and read back');
    });
  }
  t.same(await app.db.sql(counts), [{ adopted: 2, managed: 2 }]);
  await withTenant('a', ({ em, emFor }) =>
    em.transactional(async (inner) => {
      t.same(namesOf(await emFor(tracker).execute(ALL)), ['a']);
      t.same(namesOf(await inner.execute(ALL)), ['managed a']);
    }),
  );
});

t.test('a subquery on a namesake of the other kind is refused', (t) =>
  withTenant('a', async ({ em }) => {
    const among = (outer, inner) =>
      em
        .qb(outer)
        .select('name')
        .where({ name: { $in: inner } })
        .execute();
    const names = (entity) => em.qb(entity).select('name');
    for (const subquery of [names, (entity) => names(entity).getNativeQuery()]) {
      await t.rejects(among(Task, subquery(ManagedProject)), {
        code: 'CONFIG_INVALID',
        message: /namesake/,
      });
      await t.rejects(among(ManagedProject, subquery(Project)), { code: 'CONFIG_INVALID' });
      t.same(namesOf(await among(Task, subquery(Project))), ['a']);
      t.same(await among(ManagedProject, subquery(Task)), []);
    }
    const page = await em.find(Project, {}, { populate: ['tasks'], strategy: 'joined', limit: 1 });
    t.same(namesOf(page), ['a']);
    await em.nativeUpdate(Task, 1, { name: 'a' });
    t.same(await em.execute('select created::text from public.projects'), [
      { created: '2021-01-01' },
    ]);
  }),
);

t.test('a tenant without a key has only the managed modules', async (t) => {
  for (const mode of ['shared', 'schema']) {
    const client = await app.register(mode, { mode });
    t.match(await app.run(mode, ALL), { status: 403, body: { detail: /needs a key/ } });
    t.same(namesOf((await client('POST', '/v1/boards', { sql: ALL })).body), [`managed ${mode}`]);
    await withTenant(mode, async ({ em }) => {
      await t.rejects(em.findAll(Project), { code: 'FORBIDDEN' });
      t.same(await em.execute('table public.templates'), []);
    });
  }
  t.same((await diagnose(app.runtime.settings, app.runtime.log)).findings, []);
});
