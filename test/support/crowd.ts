import pg from 'pg';
import { startApp } from './app.ts';
import { shelves } from './shelves.ts';

/**
 * Sends requests from many clients to many database tenants. Checks each reply, and that the
 * server's own count of connections stays within the budget.
 */
export async function crowd(t, { tenants, maxConnections, clients, requests }) {
  const leasehold = await startApp(t, {
    modules: [shelves],
    server: { maxConnections },
    pool: { acquireTimeoutMs: 20_000 },
  });
  const { db, issuer, runtime } = leasehold;
  const watcher = new pg.Client(db.superuserUrl);
  await watcher.connect();
  const logins = [db.owner, `leasehold_${runtime.registry.deployment.id}`];
  const sql = `select from pg_stat_activity where usename = any($1) and application_name = 'leasehold'`;
  let peak = 0;
  let watching = true;
  const watch = (async () => {
    while (watching) {
      peak = Math.max(peak, (await watcher.query(sql, [logins])).rowCount);
      await watcher.query('select pg_sleep(0.004)');
    }
    await watcher.end();
  })();
  const inParallel = (width, total, work) => {
    let next = 0;
    const worker = async () => {
      while (next < total) await work(next++);
    };
    return Promise.all(Array.from({ length: width }, worker));
  };

  const tokens = [];
  const wrong = [];
  try {
    await inParallel(3, tenants, async (n) => {
      const client = await leasehold.register(`t${n}`, { mode: 'database' });
      await client('POST', '/v1/items', { sku: `t${n}` });
      tokens[n] = await issuer.token(`t${n}`);
    });
    const origin = await leasehold.listen();
    await inParallel(clients, requests, async (request) => {
      // Scatters the requests over the tenants, the same way on every run.
      const n = (request * 7919 + (request >> 3)) % tenants;
      const reply = await fetch(`${origin}/v1/items`, {
        headers: { authorization: `Bearer ${tokens[n]}` },
      });
      const body = await reply.json();
      if (body.length !== 1 || body[0].sku !== `t${n}`) wrong.push({ tenant: n, body });
    });
  } finally {
    watching = false;
    await watch;
  }
  t.same(wrong, [], 'no errors and no foreign rows');
  t.ok(
    peak <= maxConnections && peak > maxConnections / 2,
    `the server saw ${peak} of ${maxConnections}`,
  );
}
