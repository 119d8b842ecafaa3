import { eq, sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { bigint, integer, pgSchema, text, uuid } from 'drizzle-orm/pg-core';
import pg from 'pg';
import { baselineApp, schemas } from './baseline.ts';

const products = pgSchema('leasehold_shared').table('products', {
  id: uuid().primaryKey(),
  sku: text().notNull(),
  name: text().notNull(),
  priceCents: bigint('price_cents', { mode: 'number' }).notNull(),
  stock: integer().notNull(),
});

/** Drizzle under the same policy and login. Each request is a transaction that sets the tenant. */
export default function drizzleWithPolicy({ restrictedUrl, maxConnections, issuer }) {
  const db = drizzle(
    new pg.Pool({
      connectionString: restrictedUrl,
      max: maxConnections,
      idleTimeoutMillis: 60_000,
    }),
  );
  const asTenant = ({ tenant_key }, work) =>
    db.transaction(async (tx) => {
      await tx.execute(sql`select set_config('leasehold.tenant', ${tenant_key}, true)`);
      return work(tx);
    });
  const app = baselineApp({ issuer, cacheTokens: true });
  app.get('/v1/orm/:id', { schema: schemas.one }, async ({ claims, params }, reply) => {
    const [row] = await asTenant(claims, (tx) =>
      tx.select().from(products).where(eq(products.id, params.id)).limit(1),
    );
    return row ?? reply.code(404).send();
  });
  return app;
}
