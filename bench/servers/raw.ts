import pg from 'pg';
import { baselineApp, FIRST_ID, pageOf, schemas } from './baseline.ts';

const SELECT = `select id, sku, name, price_cents as "priceCents", stock from leasehold_shared.products`;

/** No ORM, and no policy: the login bypasses row-level security. */
export default function raw({ prepared, superuserUrl, maxConnections, issuer }) {
  pg.types.setTypeParser(pg.types.builtins.INT8, Number);
  const pool = new pg.Pool({
    connectionString: superuserUrl,
    max: maxConnections,
    idleTimeoutMillis: 60_000,
  });
  const run = (name, text, values) =>
    pool.query({ name: prepared ? name : undefined, text, values });
  const one = `${SELECT} where tenant_id = $1 and id = $2`;
  const page = `${SELECT} where tenant_id = $1 and id > $2 order by id limit $3`;
  const app = baselineApp({ issuer, cacheTokens: true });
  app.get('/v1/products/:id', { schema: schemas.one }, async ({ claims, params }, reply) => {
    const { rows } = await run('one', one, [claims.tenant_key, params.id]);
    return rows[0] ?? reply.code(404).send();
  });
  app.get('/v1/products', { schema: schemas.page }, async ({ claims, query }) => {
    const { rows } = await run('page', page, [
      claims.tenant_key,
      query.cursor ?? FIRST_ID,
      query.limit + 1,
    ]);
    return pageOf(rows, query.limit);
  });
  return app;
}
