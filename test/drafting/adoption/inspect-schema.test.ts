import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { EntityCaseNamingStrategy, MikroORM } from '@mikro-orm/postgresql';
import t from 'tap';
import { chooseTenancy } from '../../../src/drafting/adoption/choose-tenancy.ts';
import { findNullRows } from '../../../src/drafting/adoption/find-null-rows.ts';
import { checkModules } from '../../../src/modules/check-modules.ts';
import { ModuleSet } from '../../../src/modules/module-set.ts';
import { queryOn } from '../../../src/postgres/query.ts';
import { readRelations } from '../../../src/storage/adopt/read-relations.ts';
import { needsNorthwind } from '../../support/northwind.ts';
import { connectTo, query } from '../../support/postgres.ts';
import { databaseWith, load } from './inspected.ts';
import { DJANGO, ODD, ODD_NAMES, PRISMA, RAILS, TYPES, UNUSABLE_NAMES } from './schemas.ts';

/** Inspects the schema, loads the module, and checks what must hold for every drafted module. */
async function drafted(t, sql, orm = {}) {
  const db = await databaseWith(t, sql);
  const inspection = await db.inspect({}, { orm });
  const exported = await load(t, inspection.source);
  const { adopts, ...module } = exported.default;
  const { schema, tenants, tables } = inspection.summary;
  t.strictSame([adopts.schema, adopts.tenants], [schema, tenants]);
  t.strictSame(Object.entries(adopts.tables), Object.entries(tables), 'the file holds the map');

  const instance = await MikroORM.init({ ...orm, clientUrl: db.url, entities: module.entities });
  t.teardown(() => instance.close());
  const readAll = async () => {
    for (const entity of module.entities) {
      const fields = instance.getMetadata(entity).props.map(({ name }) => name);
      await instance.em.fork().findAll(entity, { fields });
      await instance.em.fork().findAll(entity, { populate: ['*'] });
    }
  };
  await t.resolves(readAll(), 'every entity can be read');
  const again = (await load(t, inspection.source)).default;
  const unmanaged = checkModules([{ ...again, adopts: undefined, managed: false }]);
  t.doesNotThrow(() => new ModuleSet(unmanaged, orm), 'Leasehold accepts the entities');
  return { ...inspection, ...exported, db, adopts, module, em: instance.em.fork() };
}

t.test('a Rails schema', async (t) => {
  const { summary, source, adopts, withoutEntity, db, em, Task } = await drafted(t, RAILS);
  t.strictSame(summary, {
    schema: 'public',
    tenants: { table: 'accounts', key: 'id' },
    tables: {
      account_users: { column: 'account_id' },
      ar_internal_metadata: 'closed',
      comments: { parent: 'tasks' },
      events: { column: 'account_id' },
      labels: { column: 'account_id' },
      labels_tasks: { parent: 'labels' },
      projects: { column: 'account_id' },
      schema_migrations: 'closed',
      tasks: { parent: 'projects' },
      users: { through: 'account_users', columns: ['user_id'] },
    },
    undecided: ['countries', 'open_projects', 'project_counts', 'sessions', 'templates'],
  });
  t.strictSame(adopts.search, ['projects']);
  t.notOk('server' in adopts);
  t.strictSame(withoutEntity, ['labels_tasks', 'open_projects', 'project_counts']);
  t.match(source, '// There is no entity for labels_tasks, because it has no primary key.');
  t.match(source, "// templates: { column: 'account_id', nulls: 'shared' },");
  t.match(source, "// open_projects: 'view',");

  await em.persist(em.create(Task, { title: 'Tiles', project: 1 })).flush();
  const [task] = await em.fork().findAll(Task, { populate: ['project'] });
  t.has(task, { title: 'Tiles', project: { name: 'Roof', archived: false } });

  await t.test('gives the same module once it is adopted', async (t) => {
    await query(
      db.url,
      `alter table projects enable row level security,
         alter account_id set default nullif(current_setting('leasehold.key', true), '')::int;
       alter table templates enable row level security,
         alter account_id set default nullif(current_setting('leasehold.key', true), '')::int;
       create policy leasehold_tenant on projects using (false);
       create policy leasehold_tenant on templates using (false);
       create function leasehold_check() returns trigger language plpgsql as 'begin return new; end';
       create trigger leasehold_check before insert on tasks for each row execute function leasehold_check()`,
    );
    t.equal((await db.inspect()).source, source);
  });
});

t.test('an insert leaves the tenant column to the database', async (t) => {
  const { db, em, Workspace, Project, Membership, User } = await drafted(t, PRISMA);
  await query(db.url, `alter table "Project" alter "workspaceId" set default 'w'`);
  await query(db.url, `alter table "Membership" alter "workspaceId" set default 'w'`);
  await em.insert(Workspace, { id: 'w', slug: 'acme' });
  const projects = ['a', 'b'].map((id) => em.create(Project, { id }));
  em.create(Membership, { user: em.create(User, { id: 'u' }), workspace: 'w' });
  await em.flush();
  t.has(projects, [{ workspace: { id: 'w' } }, { workspace: { id: 'w' } }]);
  t.has(await em.fork().findAll(Membership), [{ role: 'MEMBER', user: { id: 'u' } }]);
});

t.test('a Prisma schema', async (t) => {
  const { summary, adopts } = await drafted(t, PRISMA);
  t.strictSame(summary.tenants, { table: 'Workspace', key: 'id' });
  t.strictSame(summary.tables, {
    Domain: { parent: 'Workspace' },
    Membership: { column: 'workspaceId' },
    Project: { column: 'workspaceId' },
    Tag: { column: 'workspaceId' },
    User: { through: 'Membership' },
    _ProjectToTag: { parent: 'Project' },
    _prisma_migrations: 'closed',
  });
  t.strictSame(summary.undecided, ['Account']);
  t.notOk('search' in adopts);
});

t.test('a Django schema, with a configured naming strategy', async (t) => {
  const { summary } = await drafted(t, DJANGO, { namingStrategy: EntityCaseNamingStrategy });
  t.strictSame(summary.tables, {
    auth_user: { through: 'orgs_membership' },
    crm_customer: { column: 'organization_id' },
    crm_invoice: { parent: 'crm_customer', columns: ['payer_id'] },
    django_migrations: 'closed',
    orgs_membership: { column: 'organization_id' },
  });
});

t.test('plain columns follow the configured naming strategy', async (t) => {
  const { em, Project } = await drafted(t, RAILS, { namingStrategy: EntityCaseNamingStrategy });
  t.has(await em.findAll(Project), [{ accountId: 1 }]);
});

t.test('Northwind', needsNorthwind, async (t) => {
  const dump = readFileSync(join(process.env.NORTHWIND_DIR, 'northwind.sql'), 'utf8');
  const { summary, em, OrderDetail } = await drafted(t, dump);
  t.strictSame(summary.tenants, { table: 'customers', key: 'customer_id' });
  t.strictSame(summary.tables, {
    customer_customer_demo: { column: 'customer_id' },
    order_details: { parent: 'orders' },
    orders: { column: 'customer_id' },
  });
  const where = { order: { customer: 'ALFKI' } };
  t.equal((await em.find(OrderDetail, where, { populate: ['product'] })).length, 12);
});

t.test('any name gives a module that loads and means the same', async (t) => {
  const { summary, withoutEntity, module, db, em, Account, Plain, Pointer } = await drafted(t, ODD);
  t.strictSame(
    Object.keys(summary.tables).sort(),
    [...ODD_NAMES, ...UNUSABLE_NAMES, '3d\nmodels', 'plain', 'pointers'].sort(),
  );
  t.strictSame(withoutEntity.sort(), [...UNUSABLE_NAMES, 'odd\nview'].sort());

  const account = em.create(Account, {});
  const valuesFor = (entity, valueOf) => {
    const { props } = em.getMetadata(entity);
    const odd = props.filter(({ fieldNames }) => ODD_NAMES.includes(fieldNames[0]));
    return Object.fromEntries(odd.map(({ name, fieldNames }) => [name, valueOf(fieldNames[0])]));
  };
  const entityOf = (table) => module.entities.find(({ meta }) => meta.tableName === table);
  const texts = valuesFor(Plain, (column) => column);
  em.create(Plain, { accountId: account, ...texts });
  for (const table of [...ODD_NAMES, '3d\nmodels']) em.create(entityOf(table), { account });
  await em.flush();
  em.create(Pointer, {
    account,
    ...valuesFor(Pointer, () => 1),
  });
  await em.flush();

  const [plain] = await db.sql('table plain');
  const [pointers] = await db.sql('table pointers');
  for (const name of ODD_NAMES) t.strictSame([plain[name], pointers[name]], [name, 1]);
  t.has(await em.fork().findAll(Plain), [texts]);
  t.has(await em.fork().findAll(Pointer, { populate: ['*'] }), [
    valuesFor(Pointer, () => ({ account: { id: 1 } })),
  ]);
});

t.test('columns of any type, and keys of any shape, can be written and read', async (t) => {
  const { em, withoutEntity, Account, Sample, Setting, Board, Card } = await drafted(t, TYPES);
  t.strictSame(withoutEntity, []);
  const account = em.create(Account, {});
  const given = { moods: ["it's fine"], agent: '007', ip: '10.0.0.1', counts: [1], pair: '(1,a)' };
  em.create(Sample, { account, ...given });
  em.create(Setting, { account });
  em.create(Board, { account, id: 1 });
  await em.flush();
  await em.persist(em.create(Card, { account, id: 1, boardId: 1 })).flush();
  t.has(await em.fork().findAll(Sample), [
    { ...given, id: 1, number: 1, mood: "it's fine", twice: -2, note: '.name( `${b}` \\ ?\n' },
  ]);
  const samples = [
    em.create(Sample, { account }),
    ...(await em.findAll(Sample, { refresh: true })),
  ];
  await em.flush();
  const changed = { mood: 'two\nlines', ip: '10.0.0.2', raw: { a: 1 }, tags: ['a'], agent: '8' };
  for (const sample of samples) em.assign(sample, changed);
  await em.flush();
  t.has(await em.fork().findAll(Sample), [changed, changed], 'a batch update');
  t.has(await em.fork().findAll(Card), [{ boardId: 1, account: { id: account.id } }]);
});

t.test('another schema is inspected alone, and no entity names it', async (t) => {
  const db = await databaseWith(
    t,
    `${DJANGO}; create table projects (other int primary key); create table "q""" ();
     create schema "My App"; set search_path = "My App"; ${PRISMA}; ${RAILS}`,
  );
  const { source } = await db.inspect({ schema: 'My App', server: 'main', name: 'tracker' });
  t.has((await load(t, source)).default, {
    name: 'tracker',
    adopts: { schema: 'My App', server: 'main', tenants: { table: 'accounts' } },
  });
  t.strictSame(source.match(/.*My App.*/g), ["    schema: 'My App',"]);
  t.match(source, "p.enum(['OWNER', 'MEMBER'])");
});

t.test('what cannot be found is named', async (t) => {
  const { inspect } = await databaseWith(t, `create schema empty; ${RAILS}`);
  await t.rejects(inspect({ schema: 'pubic' }), /no schema pubic. Did you mean public\?/);
  await t.rejects(inspect({ schema: 'empty' }), /The schema empty has no tables/);
  await t.rejects(inspect({ tenantsTable: 'open_projects' }), /has no table open_projects/);
  await t.rejects(inspect({ tenantsTable: 'labels_tasks' }), /no column that identifies a tenant/);
  await t.rejects(inspect({ server: 'other' }), /no server other. Its servers are: main/);
  await t.rejects(inspect({ name: 'My App' }), /module name "My App" is reserved or invalid/);
});

t.test('null rows are unknown if the search times out, or a policy hides rows', async (t) => {
  const db = await databaseWith(
    t,
    `${RAILS}; create table visits (account_id bigint);
     alter table templates enable row level security, force row level security`,
  );
  const [reader, locker] = [await connectTo(t, db.url), await connectTo(t, db.url)];
  const relations = await readRelations(queryOn(reader), 'public', 'public');
  const tenancy = chooseTenancy(relations, 'public');
  await locker.query('begin; lock labels');
  await reader.query('begin');
  t.strictSame(Object.fromEntries(await findNullRows(queryOn(reader), tenancy)), {
    labels: 'unknown',
    templates: 'unknown',
    visits: 'none',
  });
  t.equal((await findNullRows(queryOn(reader), tenancy, { totalLimitMs: 0 })).size, 0);
});
