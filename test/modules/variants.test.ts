import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { defineModel, defineModule, defineTenantEntity, nextNumber } from '../../src/index.ts';
import { withExtraFields } from '../../src/modules/extra-fields.ts';
import { eventually, MODES, startApp } from '../support/app.ts';
import { Item, shelves } from '../support/shelves.ts';

const Country = defineEntity({
  name: 'Country',
  properties: {
    code: p.text().primary(),
    neighbours: () =>
      p.manyToMany(Country).pivotTable('borders').joinColumn('a').inverseJoinColumn('b'),
  },
});
const geography = defineModule({
  name: 'geography',
  dependsOn: ['shelves'],
  globalEntities: [Country],
  migrations: [
    {
      name: '001',
      up: 'create table country (code text primary key); create table borders (a text, b text)',
    },
    {
      name: '002',
      async up({ query }) {
        await query('insert into country values ($1), ($2)', ['NL', 'BE']);
        await query(`insert into borders values ('NL', 'BE')`);
      },
    },
  ],
  routes(app) {
    app.get('/stock', async (request) =>
      withExtraFields(request, Item, await request.em.findAll(Item, { orderBy: { sku: 'asc' } })),
    );
  },
});

const Footprint = defineTenantEntity({
  name: 'Footprint',
  primaryKeys: ['item'],
  properties: {
    item: () => p.oneToOne(Item).primary().deleteRule('cascade'),
    co2Grams: p.integer(),
    supplier: p.text().default('secret').hidden(),
  },
});
const eco = defineModule({
  name: 'eco',
  optional: true,
  dependsOn: ['shelves'],
  extraFields: [Footprint],
  migrations: [
    {
      name: '001',
      up: `create table footprint (
        tenant_id uuid, item_id uuid, co2grams int not null, supplier text not null default 'secret',
        primary key (tenant_id, item_id), foreign key (tenant_id, item_id) references items on delete cascade)`,
    },
  ],
  seed: ({ em }) => void em.create(Item, { sku: 'tree' }),
  routes(app) {
    app.put('/items/:id/footprint', async ({ em, params, body }) => {
      await em.upsert(Footprint, { item: params.id, co2Grams: body.co2Grams });
      return {};
    });
  },
});

const Entry = defineTenantEntity({ name: 'Entry', properties: { text: p.text() } });
const audit = defineModule({
  name: 'audit',
  privateDatabase: true,
  entities: [Entry],
  migrations: [
    {
      name: '001',
      up: 'create table entry (tenant_id uuid, id uuid, text text, primary key (tenant_id, id))',
    },
  ],
  seed: ({ em, tenant }) => void em.create(Entry, { text: `welcome ${tenant.id}` }),
});
const Line = defineTenantEntity({
  name: 'Line',
  tableName: 'entry',
  properties: { words: p.text().fieldName('text') },
});
const lines = defineModel({ module: audit, readOnlyEntities: [Line] });

const { register, withTenant, admin, as, runtime } = await startApp(t, {
  modules: [eco, geography, audit, shelves],
});

for (const mode of MODES) for (const name of 'ab') await register(`${mode}-${name}`, { mode });

for (const mode of MODES) {
  const [a, b] = [`${mode}-a`, `${mode}-b`];

  t.test(`${mode}: each module keeps its own history`, async (t) => {
    const { main, audit } = (await runtime.registry.tenants.byName(a)).placements;
    t.has(main.migrations, { geography: ['001', '002'], eco: ['001'], shelves: ['001-shelves'] });
    t.same([main.migrations.audit, audit.migrations.audit], [undefined, ['001']]);
  });

  t.test(`${mode}: all tenants read global entities, and none changes them`, (t) =>
    withTenant(a, async ({ em }) => {
      const country = await em.findOneOrFail(Country, 'NL', { populate: ['neighbours'] });
      t.same(country.neighbours.getIdentifiers(), ['BE']);
      await t.rejects(em.insert(Country, { code: 'XX' }), { code: 'READ_ONLY' });
      await t.rejects(em.nativeDelete(Country, {}), { code: 'READ_ONLY' });
      await t.rejects(em.execute(`update country set code = 'XX'`), { code: '42501' });
      await t.rejects(em.execute('delete from borders'), { code: '42501' });
      t.equal(await withTenant(b, ({ em }) => em.count(Country)), 2);
    }),
  );

  t.test(`${mode}: a private database lies beside the main one, and isolates`, async (t) => {
    const nameOf = async (em) => (await em.execute('select current_database() as name'))[0].name;
    await withTenant(a, async ({ em, emFor }) => {
      t.not(await nameOf(emFor(audit)), await nameOf(em));
      t.same(await emFor(audit).execute('select text from entry'), [{ text: `welcome ${a}` }]);
      t.match(await emFor(lines).findAll(Line), { length: 1, 0: { words: `welcome ${a}` } });
      await t.rejects(em.execute('table entry'), { code: '42P01' });
      const spanning = em.transactional(async (em) => {
        await em.persist(em.create(Item, { sku: 'half' })).flush();
        await emFor(audit).count(Entry);
      });
      await t.rejects(spanning, {
        code: 'TRANSACTION_INVALID',
        message: /span two databases.*"main".*"audit"/,
      });
      t.equal(await em.count(Item), 0);
    });
  });

  t.test(`${mode}: only tenants with an optional module see its routes and fields`, async (t) => {
    const [{ body: mine }, { body: theirs }] = [
      await as(a)('POST', '/v1/items', { sku: 'cup' }),
      await as(b)('POST', '/v1/items', { sku: 'cup' }),
    ];
    const put = (tenant, { id }) => as(tenant)('PUT', `/v1/items/${id}/footprint`, { co2Grams: 7 });
    const stock = async (tenant) =>
      (await as(tenant)('GET', '/v1/stock')).body.map(({ sku, co2Grams, supplier }) => [
        sku,
        co2Grams,
        supplier,
      ]);
    const switchTo = async (modules) => {
      t.equal((await admin('PATCH', `/admin/tenants/${a}`, { modules })).status, 200);
      await eventually(() =>
        withTenant(a, ({ tenant }) => tenant.modules.length === modules.length),
      );
    };
    t.same((await put(a, mine)).body, (await as(a)('PUT', '/v1/nothing', {})).body);

    await switchTo(['eco']);
    t.equal((await put(a, mine)).status, 200);
    t.equal((await put(a, theirs)).status, 404, "not on another tenant's row");
    t.strictSame(await stock(a), [
      ['cup', 7, undefined],
      ['tree', null, undefined],
    ]);
    t.equal((await put(b, theirs)).status, 404);
    t.strictSame(await stock(b), [['cup', undefined, undefined]]);

    await switchTo([]);
    t.equal((await put(a, mine)).status, 404);
    t.strictSame((await stock(a))[0], ['cup', undefined, undefined]);
    await switchTo(['eco']);
    t.strictSame(
      await stock(a),
      [
        ['cup', 7, undefined],
        ['tree', null, undefined],
      ],
      'kept, and seeded once',
    );
  });

  t.test(`${mode}: numbers are per tenant, and have no gaps`, async (t) => {
    const next = (tenant) => withTenant(tenant, ({ em }) => nextNumber(em, 'invoice'));
    const undone = withTenant(a, ({ em }) =>
      em.transactional(async (em) =>
        Promise.reject(new Error(`undo ${await nextNumber(em, 'invoice')}`)),
      ),
    );
    await t.rejects(undone, /undo 1/);
    t.same((await Promise.all([a, a, a].map(next))).sort(), [1, 2, 3]);
    t.equal(await next(b), 1);
  });
}

t.test('a commit does not flush the EntityManager of another database', (t) =>
  withTenant('shared-b', async ({ em, emFor }) => {
    emFor(audit).create(Entry, { text: 'queued' });
    await em.transactional((em) => em.count(Item));
    t.same(await emFor(audit).execute(`select from entry where text = 'queued'`), []);
  }),
);

t.test('emFor refuses a module that is not loaded, and a model over its database', (t) =>
  withTenant('shared-a', async ({ emFor }) => {
    const stranger = { name: 'stranger', privateDatabase: true };
    t.throws(() => emFor(stranger), { code: 'CONFIG_INVALID' });
    t.throws(() => emFor(defineModel({ module: stranger })), { code: 'CONFIG_INVALID' });
  }),
);

t.test('an optional module is switched on only with the optional ones that it needs', async (t) => {
  const modules = [
    { name: 'base', optional: true },
    { name: 'top', optional: true, dependsOn: ['base'] },
  ];
  const { admin } = await startApp(t, { modules });
  const add = (modules) => admin('POST', '/admin/tenants', { id: 'a', modules });
  t.match((await add(['top'])).body, { status: 400, detail: /"top", which needs "base"/ });
  t.equal((await add(['top', 'base'])).status, 201);
});
