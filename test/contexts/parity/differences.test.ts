import { defineEntity, p, raw } from '@mikro-orm/core';
import t from 'tap';
import { MODES } from '../../support/app.ts';
import { startDrafted } from '../../support/start-drafted.ts';

// What must differ from MikroORM, as docs/mikro-orm-differences.md lists it.

const Coupon = defineEntity({
  name: 'Coupon',
  properties: { id: p.integer().primary(), code: p.text().unique() },
});
const Country = defineEntity({ name: 'Country', properties: { code: p.text().primary() } });
const app = await startDrafted(t, { entities: [Coupon], globalEntities: [Country] });

const insert = `insert into coupon (code) values ('a')`;
const conflict = ['42P10', /on conflict \(tenant_id, code\)\.$/];
const rights = ['42501', /cannot truncate a table \(use delete\), change the schema, write to a/];
const refusals = {
  'a raw conflict target': [
    (em) => em.execute(`${insert} on conflict (code) do nothing`),
    conflict,
  ],
  "an upsert's raw conflict target": [
    (em) => em.upsert(Coupon, { code: 'a' }, { onConflictFields: raw('(code)') }),
    conflict,
  ],
  "Kysely's conflict target": [
    (em) =>
      em
        .getKysely()
        .insertInto('coupon')
        .values({ code: 'a' })
        .onConflict((on) => on.column('code').doNothing())
        .execute(),
    conflict,
  ],
  'a raw group by the key': [
    (em) => em.execute('select code from coupon group by id'),
    ['42803', /group by tenant_id, id\.$/],
  ],
  'an insert without a list of columns': [
    (em) => em.execute(`insert into coupon values (1, 'a')`),
    ['42804', /column "tenant_id" is of type uuid/],
  ],
  'names for the columns of a nested *': [
    async (em) => em.qb(Coupon).with('all', em.qb(Coupon), { columns: ['a', 'b'] }),
    ['CONFIG_INVALID', /selects \*, which includes tenant_id/],
  ],
  'the same, as a raw fragment': [
    async (em) => em.qb(Coupon).with('all', em.qb(Coupon).toRaw(), { columns: ['a', 'b'] }),
    ['CONFIG_INVALID', /selects \*, which includes tenant_id/],
  ],
  'the same, through a subquery': [
    async (em) => {
      const outer = em.qb(Coupon).from(em.qb(Coupon), 'inner').select('*').clone();
      return em.qb(Coupon).with('all', outer, { columns: ['a', 'b'] });
    },
    ['CONFIG_INVALID', /selects \*, which includes tenant_id/],
  ],
  truncate: [(em) => em.qb(Coupon).truncate().execute(), rights],
  'truncate in a transaction': [
    (em) => em.transactional(() => em.execute('truncate coupon')),
    rights,
  ],
  'a change of the schema': [(em) => em.execute('alter table coupon add x int'), rights],
  setval: [(em) => em.execute(`select setval('coupon_id_seq', 1)`), rights],
  'a raw write to a global table': [(em) => em.execute('delete from country'), rights],
  'a write to a global entity': [(em) => em.nativeDelete(Country, {}), ['READ_ONLY', /Country/]],
};

for (const mode of MODES) {
  await t.test(`in ${mode} mode, what must differ is refused by name`, async (t) => {
    await app.register(mode, { mode });
    await app.withTenant(mode, async ({ em }) => {
      for (const [name, [attempt, [code, message]]] of Object.entries(refusals)) {
        await t.rejects(attempt(em), { code, message }, name);
      }
      await em.execute(`${insert} on conflict (tenant_id, code) do nothing`);
      await t.rejects(em.execute(insert), { code: '23505', detail: undefined });
      const rows = await em.execute('select * from coupon group by tenant_id, id');
      t.same(Object.keys(rows[0]), ['tenant_id', 'id', 'code'], 'raw SQL shows the tenant column');
      const asked = await em.qb(Coupon).select(raw('tenant_id')).execute();
      t.same(asked, [{ tenant_id: rows[0].tenant_id }], 'as does a builder that names it');
      t.same(await em.qb(Coupon).select(raw('tenant_id::text')).execute(), asked);
      t.same(
        await em
          .qb(Coupon, 'c')
          .select(['c.*', raw('c.tenant_id')])
          .execute(),
        rows,
      );
    });
  });
}
