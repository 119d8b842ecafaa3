// Mixed requests across the modes, directly and through PgBouncer, with disconnects, killed backends,
// a crash of PostgreSQL and a restore of an older registry. All on loopback, on a cluster of its own.
// `--short` sends a tenth of the requests.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { commandsFor } from '../../test/support/instance.ts';
import { createIssuer } from '../../test/support/issuer.ts';
import { hasPgBouncer, startPgBouncer } from '../../test/support/pgbouncer.ts';
import { ownCluster, withParts } from '../../test/support/postgres.ts';
import { audit, STOCK } from './audit.ts';
import { startInstance } from './instance.ts';
import { dumpDuringMove, followDoctor } from './restore.ts';
import { seededRandom, sendOne } from './traffic.ts';

const REQUESTS = process.argv.includes('--short') ? 12_000 : 120_000;
const CLIENTS = 48;
const TENANTS = 30;
/** Registered after the dump, so that the restored registry lacks them. */
const LATE_TENANTS = 6;
const DEADLINE_MS = 15 * 60_000;
const MAX_HEAP_GROWTH = 1.15;

const KILL = `select pg_terminate_backend(pid) from (
  select pid from pg_stat_activity where application_name like 'leasehold%' or usename like 'leasehold%'
  order by random() limit 2) victims`;

const undos = [];
try {
  process.exitCode = (await run({ teardown: (undo) => undos.unshift(undo) })) ? 0 : 1;
} finally {
  for (const undo of undos) await undo();
}

async function run(scope) {
  if (!hasPgBouncer) throw new Error('The chaos run needs PgBouncer.');
  const cluster = await ownCluster(scope);
  const db = await cluster.testDatabase();
  const databases = { main: db.database, pooled: `${db.database}_pooled` };
  await db.sql(`create database ${databases.pooled} owner ${db.owner}`);
  const bouncer = await startPgBouncer(scope, {
    ...db,
    poolSize: 6,
    settings: { server_login_retry: 1 },
  });
  const issuer = await createIssuer();
  const config = {
    secretKeys: [randomBytes(32).toString('base64')],
    controlUrl: bouncer.url,
    servers: {
      main: { url: db.url, maxConnections: 16 },
      pooled: { url: withParts(bouncer.url, { pathname: databases.pooled }), maxConnections: 16 },
    },
    pool: { maxContexts: 32 },
    auth: { issuers: [issuer.config] },
  };
  let instance = await startInstance(scope, config);
  const call = (...request) => instance.call(...request);
  const adminToken = await issuer.adminToken();
  const admin = (...request) => call(adminToken, ...request);
  const tenants = [];
  const addTenants = async (count) => {
    for (let n = 0; n < count; n++)
      tenants.push(await createTenant(call, adminToken, issuer, tenants.length));
  };
  await addTenants(TENANTS);

  const tally = { sent: 0, outcomes: {}, unexpected: [], foreignRows: 0, killed: 0 };
  const traffic = { call, random: seededRandom(1), tenants, tally };
  const deadline = Date.now() + DEADLINE_MS;
  const going = (until) => tally.sent < until && Date.now() < deadline && instance.child.connected;
  const phase = async (share, { fault = async () => {}, kills = true } = {}) => {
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
    await Promise.all([...clients, kills && repeat(kill), fault()]);
    console.log(`${tally.sent} of ${REQUESTS} requests sent`);
  };
  const atRest = async () => {
    let contexts;
    for (let tries = 0; tries < 100 && contexts?.leased !== 0; tries++) {
      await sleep(100);
      ({ contexts } = (await admin('GET', '/admin/pool')).body);
    }
    return { leased: contexts.leased, heapMb: await instance.heapMb() };
  };

  await phase(0.3);
  const warm = await atRest();
  await phase(0.5, { fault: () => sleep(300).then(() => cluster.restart('immediate')) });
  await phase(0.7);
  const last = await atRest();

  let restore;
  const changeFleet = async () => {
    restore = await dumpDuringMove(db, admin, tenants[0].id);
    await addTenants(LATE_TENANTS);
  };
  // A killed backend would fail the move.
  await phase(0.75, { fault: changeFleet, kills: false });
  await phase(0.85);
  await instance.kill();
  await restore();
  instance = await startInstance(scope, config);
  const attached = await followDoctor(db, await commandsFor(scope, { config }));
  await phase(1);
  const { leased } = await atRest();
  const stored = await audit(db.sql, tenants, databases);
  const mustBeZero = {
    'requests not sent': REQUESTS - tally.sent,
    'foreign rows': tally.foreignRows + stored.misplacedRows,
    'lost writes': stored.lostWrites,
    'stock errors': stored.stockErrors,
    'unexpected replies': tally.unexpected.length,
    'leased contexts': last.leased + leased,
    'late tenants not attached': LATE_TENANTS - attached,
  };
  console.table({
    ...Object.fromEntries(
      Object.entries(tally.outcomes).map(([name, n]) => [`outcome ${name}`, n]),
    ),
    'backends killed': tally.killed,
    'acknowledged writes': stored.acknowledged,
    'heap when warm, MB': +warm.heapMb.toFixed(1),
    'heap before the restore, MB': +last.heapMb.toFixed(1),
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
  const mode = ['shared', 'schema', 'database'][n % 3];
  await create(admin, '/admin/tenants', { id, mode, server: n % 2 ? 'pooled' : 'main' });
  const product = { sku: `${id}/first`, name: 'x', priceCents: 1, stock: STOCK };
  return {
    ...{ id, token, products: [], orders: [] },
    productId: await create(token, '/v1/products', product),
    customerId: await create(token, '/v1/customers', { name: id }),
  };
}
