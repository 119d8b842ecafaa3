import postgres from 'postgres';
import { baselineApp, FIRST_ID, pageOf, schemas } from './baseline.ts';

/** As `raw`, on postgres.js. It prepares its statements, and pipelines once every connection is busy. */
export default function postgresJs({ superuserUrl, maxConnections, issuer }) {
  const bigint = { to: 20, from: [20], parse: Number, serialize: String };
  const sql = postgres(superuserUrl, { max: maxConnections, types: { bigint } });
  const app = baselineApp({ issuer, cacheTokens: true });
  app.get('/v1/products/:id', { schema: schemas.one }, async ({ claims, params }, reply) => {
    const [row] = await sql`
      select id, sku, name, price_cents as "priceCents", stock from leasehold_shared.products
      where tenant_id = ${claims.tenant_key} and id = ${params.id}`;
    return row ?? reply.code(404).send();
  });
  app.get('/v1/products', { schema: schemas.page }, async ({ claims, query }) => {
    const rows = await sql`
      select id, sku, name, price_cents as "priceCents", stock from leasehold_shared.products
      where tenant_id = ${claims.tenant_key} and id > ${query.cursor ?? FIRST_ID}
      order by id limit ${query.limit + 1}`;
    return pageOf(rows, query.limit);
  });
  return app;
}
