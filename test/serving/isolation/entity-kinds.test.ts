import t from 'tap';
import * as library from '../../contexts/parity/library.ts';
import { MODES } from '../../support/app.ts';
import { exportArchive, importArchive, move, sqlIn } from '../../support/notes.ts';
import { startDrafted } from '../../support/start-drafted.ts';

const { Author, Book, Review, Medium, entities, fill } = library;
const app = await startDrafted(
  t,
  { entities },
  { pool: { maxContexts: 1 }, server: { maxConnections: 8 } },
);
const { register, withTenant, runtime } = app;
const { metadata, driver } = runtime.modules.modelOf(undefined);
const kinds = [...metadata].filter((meta) => driver.isTenantTable(meta));
const tables = [...new Set(kinds.map(({ tableName }) => tableName))];
const off = { filters: false };

const rowsOf = (tenant) =>
  withTenant(tenant, ({ em }) => {
    const selects = tables.map(
      (table) => `select to_jsonb(t) - 'tenant_id' as row from ${table} t`,
    );
    return em.execute(`${selects.join(' union all ')} order by 1`);
  });

t.same(
  tables.toSorted(),
  'author book book_tags disc loan medium profile review scroll tag visitor'.split(' '),
  'every table of the model is a tenant table',
);

for (const mode of MODES) {
  await t.test(`a ${mode} tenant reaches no row of another, of any kind of entity`, async (t) => {
    const [full, empty] = [`full-${mode}`, `empty-${mode}`];
    await register(full, { mode });
    await register(empty, { mode });
    await withTenant(full, ({ em }) => fill(em));
    const before = await rowsOf(full);
    const { key } = await runtime.registry.tenants.byName(full);

    await withTenant(empty, async ({ em }) => {
      for (const { class: Kind, className, tableName, tptParent } of kinds) {
        const reached = [
          (await em.findAll(Kind, off)).length,
          await em.qb(Kind).getCount(),
          (await em.execute(`select from ${tableName}`)).length,
          (await em.execute(`update ${tableName} set tenant_id = default`, [], 'run')).affectedRows,
          tptParent ? 0 : await em.nativeDelete(Kind, {}, off),
        ];
        t.same(reached, [0, 0, 0, 0, 0], className);
      }
      await t.rejects(em.insert(Review, { text: 'theirs', book: 1 }), { code: '23503' });
      const forge = `insert into medium (tenant_id, label) values (?, 'forged')`;
      await t.rejects(em.execute(forge, [key]), { code: '42501' });
      await em.upsert(Author, { id: 1, name: 'mine' });
    });
    t.same(await rowsOf(full), before);
  });
}

await t.test('the tenant filter guards every kind of entity by itself', async (t) => {
  const switchPolicies = (state) =>
    sqlIn(
      app,
      'full-shared',
      tables.map((name) => `alter table ${name} ${state} row level security`).join(';'),
    );
  await switchPolicies('disable');
  t.teardown(() => switchPolicies('enable'));
  await withTenant('empty-shared', async ({ em }) => {
    for (const { class: Kind, className } of kinds) {
      t.equal(await em.count(Kind, {}, off), Kind === Author.class ? 1 : 0, className);
    }
    // This author has the id of one of the other tenant's, who has books.
    const [author] = await em.findAll(Author, { populate: ['books'], strategy: 'joined' });
    t.same([author.name, author.books.length, author.profile], ['mine', 0, null]);
    t.same(await em.countBy(Book, 'price'), {});
    t.equal(await em.nativeUpdate(Medium, {}, { label: 'taken' }), 0);
    const builder = em.qb(Book);
    await builder.applyFilters();
    t.equal(await builder.getCount(), 0);
    t.equal(await em.qb(Book).getCount(), 6, 'only the policy guards a builder without filters');
  });
});

await t.test('their rows and ids survive a move, an export and an import', async (t) => {
  const before = await rowsOf('full-schema');
  t.match(await move(app, 'full-schema', { mode: 'shared' }), { status: 'succeeded' });
  const { rawPayload } = await exportArchive(app, 'full-schema');
  const imported = await importArchive(app, rawPayload, { id: 'copy', mode: 'database' });
  t.match(imported, { status: 'succeeded' });
  for (const tenant of ['full-schema', 'copy']) {
    t.same(await rowsOf(tenant), before);
    await withTenant(tenant, async ({ em }) => {
      const author = em.create(Author, { name: 'later', profile: {} });
      em.create(Book, { title: 'later', author, tags: ['x'] });
      em.create(library.Disc, { label: 'later', minutes: 1 });
      await t.resolves(em.flush());
    });
  }
});
