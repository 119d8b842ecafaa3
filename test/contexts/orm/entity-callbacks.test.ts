import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { defineModel, defineTenantEntity } from '../../../src/index.ts';
import { startApp } from '../../support/app.ts';

/** The EntityManager that each callback was last given. */
const given = new Map();
const keeping = (name, result) => (_entity, em) => {
  given.set(name, em);
  return result;
};

const Stamp = defineEntity({
  name: 'Stamp',
  embeddable: true,
  properties: { by: p.text().onCreate(keeping('embedded onCreate', 'me')) },
});
const Note = defineTenantEntity({
  name: 'Note',
  tableName: 'notes',
  properties: {
    body: p.text(),
    created: p.text().onCreate(keeping('onCreate', 'yes')),
    updated: p.text().nullable().onUpdate(keeping('onUpdate', 'yes')),
    stamp: () => p.embedded(Stamp).nullable(),
  },
  filters: {
    all: {
      name: 'all',
      default: true,
      args: false,
      cond(_args, _type, em) {
        given.set('filter', em);
        return {};
      },
    },
    withBody: { name: 'withBody', cond: ({ body }) => ({ body }) },
  },
});
const Summary = defineEntity({
  name: 'Summary',
  expression(em, _where, options) {
    given.set('expression', em).set("expression's options", options.em);
    return 'select count(*)::int as total from notes';
  },
  properties: { total: p.integer() },
});
const summaries = defineModel({ readOnlyEntities: [Summary] });

const up = `create table notes (tenant_id uuid, id uuid, body text, created text, updated text,
  stamp_by text, primary key (tenant_id, id))`;
const { register, withTenant, runtime } = await startApp(t, {
  pool: { maxContexts: 1 },
  modules: [{ name: 'notes', entities: [Note], migrations: [{ name: '1', up }] }],
});
await register('a');
await register('b');

const write = async ({ em }) => {
  const note = em.create(Note, { body: 'new', stamp: {} });
  await em.flush();
  note.body = 'changed';
  await em.flush();
};
const read = ({ em }) => em.findAll(Note);
const summarize = ({ emFor }) => emFor(summaries).findAll(Summary);

for (const [callback, trigger] of Object.entries({
  onCreate: write,
  'embedded onCreate': write,
  onUpdate: write,
  filter: read,
  expression: summarize,
  "expression's options": summarize,
})) {
  t.test(`the EntityManager that a lease gives to ${callback} dies with it`, async (t) => {
    given.clear();
    const kept = await withTenant('a', async (scope) => {
      await trigger(scope);
      const em = given.get(callback);
      t.same(await em.execute('select 1 as one'), [{ one: 1 }], 'it works during the lease');
      return { em };
    });
    const { created } = runtime.leases.stats;
    await withTenant('b', async (scope) => {
      await trigger(scope);
      await t.rejects(async () => kept.em.execute('table notes'), { code: 'LEASE_ENDED' });
    });
    t.equal(runtime.leases.stats.created, created, 'the next tenant had the same context');
  });
}

t.test('a filter that takes arguments still insists on them', async (t) => {
  const find = ({ em }) => em.findAll(Note, { filters: ['withBody'] });
  await t.rejects(withTenant('a', find), /No arguments provided for filter 'withBody'/);
});
