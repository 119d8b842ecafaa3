// Mixed requests across the modes, with disconnects, killed backends and a crash of PostgreSQL.
// All on loopback, on a cluster of its own. `--short` sends a tenth of the requests.
import { fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { createIssuer } from '../../test/support/issuer.ts';
import { ownCluster } from '../../test/support/postgres.ts';
import { audit, STOCK } from './audit.ts';
import { createClient, seededRandom, sendOne } from './traffic.ts';

const REQUESTS = process.argv.includes('--short') ? 12_000 : 120_000;
const CLIENTS = 48;
const TENANTS = 30;
const DEADLINE_MS = 15 * 60_000;
const MAX_HEAP_GROWTH = 1.15;

const KILL = `select pg_terminate_backend(pid) from (
  select pid from pg_stat_activity where application_name like 'leasehold%' order by random() limit 2) victims`;

const undos = [];
try {
  process.exitCode = (await run({ teardown: (undo) => undos.unshift(undo) })) ? 0 : 1;
} finally {
  for (const undo of undos) await undo();
}

async function run(scope) {
  const cluster = await ownCluster(scope);
  const db = await cluster.testDatabase();
  const issuer = await createIssuer();
  const server = fork(`${import.meta.dirname}/server.ts`, { execArgv: ['--expose-gc'] });
  const exited = once(server, 'exit');
  scope.teardown(() => (server.kill('SIGKILL'), exited));
  const ask = async (message) => {
    server.send(message);
    const died = exited.then(() => Promise.reject(new Error('The server process ended.')));
    return (await Promise.race([once(server, 'message'), died]))[0];
  };
  const { call, close } = createClient(
    await ask({
      secretKeys: [randomBytes(32).toString('base64')],
      servers: { main: { url: db.url, maxConnections: 16 } },
      pool: { maxContexts: 32 },
      auth: { issuers: [issuer.config] },
    }),
  );
  scope.teardown(close);
  const admin = await issuer.adminToken();
  const tenants = [];
  for (let n = 0; n < TENANTS; n++) tenants.push(await createTenant(call, admin, issuer, n));

  const tally = { sent: 0, outcomes: {}, unexpected: [], foreignRows: 0, killed: 0 };
  const traffic = { call, random: seededRandom(1), tenants, tally };
  const deadline = Date.now() + DEADLINE_MS;
  const going = (until) => tally.sent < until && Date.now() < deadline && server.connected;
  const phase = async (share, fault?) => {
    const until = REQUESTS * share;
    const repeat = async (step) => {
      while (going(until)) await step();
    };
    const kill = async () => {
      await sleep(500);
      const killed = await db.sql(KILL).catch(() => []);
      tally.killed += killed.length;
    };
    const clients = Array.from({ length: CLIENTS }, () => repeat(() => sendOne(traffic)));
    await Promise.all([...clients, repeat(kill), fault?.()]);
    console.log(`${tally.sent} of ${REQUESTS} requests sent`);
  };
  const atRest = async () => {
    let contexts;
    for (let tries = 0; tries < 100 && contexts?.leased !== 0; tries++) {
      await sleep(100);
      ({ contexts } = (await call(admin, 'GET', '/admin/pool')).body);
    }
    return { leased: contexts.leased, heapMb: (await ask('heap')) / 2 ** 20 };
  };

  await phase(0.3);
  const warm = await atRest();
  await phase(0.6, () => sleep(300).then(() => cluster.restart('immediate')));
  await phase(1);
  const last = await atRest();
  const stored = await audit(db.sql, tenants);
  const mustBeZero = {
    'requests not sent': REQUESTS - tally.sent,
    'foreign rows': tally.foreignRows + stored.misplacedRows,
    'lost writes': stored.lostWrites,
    'stock errors': stored.stockErrors,
    'unexpected replies': tally.unexpected.length,
    'leased contexts': last.leased,
  };
  console.table({
    ...Object.fromEntries(
      Object.entries(tally.outcomes).map(([name, n]) => [`outcome ${name}`, n]),
    ),
    'backends killed': tally.killed,
    'acknowledged writes': stored.acknowledged,
    'heap when warm, MB': +warm.heapMb.toFixed(1),
    'heap at the end, MB': +last.heapMb.toFixed(1),
    ...mustBeZero,
  });
  for (const reply of tally.unexpected.slice(0, 5)) console.log(reply);
  const mostlyServed = tally.outcomes[200] + tally.outcomes[201] > REQUESTS / 2;
  const level = last.heapMb <= warm.heapMb * MAX_HEAP_GROWTH;
  const held = Object.values(mustBeZero).every((n) => n === 0) && level && mostlyServed;
  console.log(held ? 'Every check held.' : 'A check failed.');
  return held;
}

async function createTenant(call, admin, issuer, n) {
  const id = `t${n}`;
  const token = await issuer.token(id);
  const create = async (...args) => {
    const { status, body } = await call(args[0], 'POST', ...args.slice(1));
    if (status !== 201) throw new Error(`Setting up ${id} failed: ${body?.detail}`);
    return body.id;
  };
  await create(admin, '/admin/tenants', { id, mode: ['shared', 'schema', 'database'][n % 3] });
  const product = { sku: `${id}/first`, name: 'x', priceCents: 1, stock: STOCK };
  return {
    ...{ id, token, products: [], orders: [] },
    productId: await create(token, '/v1/products', product),
    customerId: await create(token, '/v1/customers', { name: id }),
  };
}
