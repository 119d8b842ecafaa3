import { defineEntity, p } from '@mikro-orm/core';
import commerce, { Product } from '../../src/commerce/index.ts';
import { createServer } from '../../src/http/create-server.ts';
import { compileQuery } from '../../src/index.ts';
import { schemas } from './baseline.ts';

const OldProduct = defineEntity({
  name: 'OldProduct',
  tableName: 'products',
  properties: {
    id: p.uuid().primary(),
    sku: p.text(),
    name: p.text(),
    priceCents: p.bigint('number'),
    stock: p.integer(),
  },
});

/** The same two reads, for either table. */
const reads = (entity) => (app) => {
  const fields = ['id', 'sku', 'name', 'priceCents', 'stock'];
  const byKey = compileQuery((em, { id }) => em.qb(entity).select(fields).where({ id }));
  const options = { schema: schemas.one };
  app.get('/compiled/:id', options, async ({ em, params }) => {
    const [row] = await byKey(em, params);
    return row ?? Promise.reject(new Error('The product is missing.'));
  });
  app.get('/orm/:id', options, ({ em, params }) => em.findOneOrFail(entity, params.id, { fields }));
};

export const adoptingModule = {
  name: 'old',
  prefix: '/adopted',
  entities: [OldProduct],
  adopts: {
    tenants: { table: 'accounts', key: 'id' },
    tables: { products: { column: 'account_id' } },
  },
  routes: reads(OldProduct),
};

export default ({ config, adopts }) =>
  createServer({
    ...config,
    modules: [
      ...commerce,
      adopts ? adoptingModule : { name: 'plain', prefix: '/managed', routes: reads(Product) },
    ],
  });
