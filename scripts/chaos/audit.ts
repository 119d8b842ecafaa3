export const STOCK = 1_000_000;

/** Compares what was acknowledged with what is stored, as the superuser and so past all policies. */
export async function audit(sql, tenants, databaseOfServer) {
  const found = { acknowledged: 0, lostWrites: 0, misplacedRows: 0, stockErrors: 0 };
  for (const tenant of tenants) {
    const [{ key, server, schema, database }] = await sql(
      `select key, server, schema, database from leasehold.tenants t
       join leasehold.tenancies x on x.tenant = t.key join leasehold.placements p on p.id = x.placement
       where t.id = $1`,
      [tenant.id],
    );
    const stored = {};
    for (const table of ['products', 'orders']) {
      stored[table] = await sql(
        `select * from ${schema}.${table} where tenant_id = $1`,
        [key],
        database ?? databaseOfServer[server],
      );
      const ids = new Set(stored[table].map(({ id }) => id));
      found.acknowledged += tenant[table].length;
      found.lostWrites += tenant[table].filter((id) => !ids.has(id)).length;
    }
    found.misplacedRows += stored.products.filter(
      ({ sku }) => !sku.startsWith(`${tenant.id}/`),
    ).length;
    // Each order takes one unit, so a half-done or doubled one shows here.
    const { stock } = stored.products.find(({ id }) => id === tenant.productId);
    if (Number(stock) + stored.orders.length !== STOCK) found.stockErrors++;
  }
  return found;
}
