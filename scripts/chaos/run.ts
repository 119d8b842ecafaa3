// Mixed requests across the modes, directly and through PgBouncer, with disconnects, killed backends,
// a crash of PostgreSQL, cancelled moves, a hung target, a failover and a restore of an older
// registry. All on loopback, on clusters of its own.
// `--short` sends a tenth of the requests, and `--requests` any number.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { eventually } from '../../test/support/eventually.ts';
import { startFailoverPair } from '../../test/support/failover.ts';
import { commandsFor } from '../../test/support/instance.ts';
import { createIssuer } from '../../test/support/issuer.ts';
import { hasPgBouncer, startPgBouncer } from '../../test/support/pgbouncer.ts';
import { withParts } from '../../test/support/postgres.ts';
import { startWireProxy } from '../../test/support/wire-proxy.ts';
import { audit, STOCK } from './audit.ts';
import { startInstance } from './instance.ts';
import { cancelMove, countLeftOpen, hangTarget } from './operations.ts';
import { dumpDuringMove, followDoctor } from './restore.ts';
import { seededRandom, sendOne } from './traffic.ts';

const options = { short: { type: 'boolean' }, requests: { type: 'string' } };
const { short: SHORT, requests } = parseArgs({ options }).values;
const REQUESTS = Number(requests ?? (SHORT ? 12_000 : 120_000));
/** For each of two movers: once with a quiet fleet, and once while backends are killed. */
const CANCELS = SHORT ? 4 : 12;
/** Once a phase has sent its requests, each client waits this long between further ones. */
const TRICKLE_MS = 200;
const CLIENTS = 48;
const TENANTS = 30;
/** Registered after the dump, so that the restored registry lacks them. */
const LATE_TENANTS = 6;
const DEADLINE_MS = Math.max(15 * 60_000, REQUESTS * 3);
const MAX_HEAP_GROWTH = 1.15;

const KILL = `select pg_terminate_backend(pid) from (
  select pid from pg_stat_activity where application_name like 'leasehold%' or usename like 'leasehold%'
  order by random() limit 2) victims`;

/**
 * PgBouncer keeps an idle connection until it is next used, so only those in use are counted. Its own,
 * on which it looks up passwords as the superuser, bear a client's name and are left out.
 */
const LATELY_USED = `select from pg_stat_activity
  where application_name like 'leasehold%' and usename <> session_user
    and state_change > now() - interval '5 seconds'`;

const undos = [];
try {
  process.exitCode = (await run({ teardown: (undo) => undos.unshift(undo) })) ? 0 : 1;
} finally {
  for (const undo of undos) await undo();
}

async function run(scope) {
  if (!hasPgBouncer) throw new Error('The chaos run needs PgBouncer.');
  const pair = await startFailoverPair(scope);
  const { db } = pair;
  const databases = { main: db.database, pooled: `${db.database}_2`, far: `${db.database}_3` };
  for (const name of [databases.pooled, databases.far])
    await db.sql(`create database ${name} owner ${db.owner}`);
  const link = await startWireProxy(scope, withParts(db.url, { pathname: databases.far }));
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
      far: { url: link.url, maxConnections: 16 },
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
  /** Sends that share of the requests, and a trickle after that until the fault is over. */
  const phase = async (name, share, { fault = async () => {}, kills = true } = {}) => {
    const until = tally.sent + REQUESTS * share;
    let faultIsOver = false;
    const faulting = fault().finally(() => (faultIsOver = true));
    const repeat = async (step) => {
      while (!(faultIsOver && tally.sent >= until)) {
        if (Date.now() > deadline || !instance.child.connected) return;
        if (tally.sent >= until) await sleep(TRICKLE_MS);
        await step();
      }
    };
    const kill = async () => {
      await sleep(500);
      const killed = await db.sql(KILL).catch(() => []);
      tally.killed += killed.length;
    };
    const clients = Array.from({ length: CLIENTS }, () => repeat(() => sendOne(traffic)));
    await Promise.all([...clients, kills && repeat(kill), faulting]);
    console.log(`${name}: ${tally.sent} requests so far`);
  };
  const atRest = async () => {
    let contexts;
    for (let tries = 0; tries < 100 && contexts?.leased !== 0; tries++) {
      await sleep(100);
      ({ contexts } = (await admin('GET', '/admin/pool')).body);
    }
    return { leased: contexts.leased, heapMb: await instance.heapMb() };
  };

  await phase('Warming up', 0.25);
  const warm = await atRest();
  await phase('A crash', 0.15, {
    fault: () => sleep(300).then(() => pair.old.restart('immediate')),
  });
  await phase('After the crash', 0.1);
  const last = await atRest();

  const cancels = [];
  const movers = { admin, random: seededRandom(2) };
  const cancelMoves = async () => {
    // Each mover has tenants of its own, and t0 and t6 are kept for the later faults.
    const mover = async (first) => {
      for (let n = 0; n < CANCELS; n++)
        cancels.push(await cancelMove(movers, `t${first + (n % 6)}`));
    };
    await Promise.all([mover(12), mover(18)]);
  };
  // A killed backend would fail the move for another reason.
  await phase('A hung target', 0.05, {
    fault: () => hangTarget({ db, admin, link }, 't6'),
    kills: false,
  });
  await phase('Cancelled moves', 0.05, { fault: cancelMoves, kills: false });
  const failedMoves = cancels.filter(
    ({ outcome }) => !['CANCELLED', 'succeeded'].includes(outcome),
  );
  await phase('Cancelled moves among killed backends', 0.05, { fault: cancelMoves });
  let leftOpen = await countLeftOpen(db);

  let usedOnOld;
  const failOver = async () => {
    await pair.failOver();
    const unused = async () => {
      await sleep(500);
      usedOnOld = (await pair.old.sql(LATELY_USED)).length;
      return usedOnOld === 0;
    };
    await eventually(unused, 60_000).catch(() => {});
  };
  // Killing backends would move the connections by itself.
  await phase('A failover', 0.1, { fault: failOver, kills: false });

  let restore;
  const changeFleet = async () => {
    restore = await dumpDuringMove(db, admin, tenants[0].id);
    await addTenants(LATE_TENANTS);
  };
  // A killed backend would fail the move.
  await phase('A dump of the registry', 0.05, { fault: changeFleet, kills: false });
  await phase('After the dump', 0.1);
  await instance.kill();
  await restore();
  instance = await startInstance(scope, config);
  const { attached, findings } = await followDoctor(db, await commandsFor(scope, { config }));
  await phase('After the restore', 0.1);
  leftOpen += await countLeftOpen(db);
  const { leased } = await atRest();
  const stored = await audit(db.sql, tenants, databases);
  const mustBeZero = {
    'requests not sent': Math.max(0, REQUESTS - tally.sent),
    'foreign rows': tally.foreignRows + stored.misplacedRows,
    'lost writes': stored.lostWrites,
    'stock errors': stored.stockErrors,
    'unexpected replies': tally.unexpected.length,
    'leased contexts': last.leased + leased,
    'late tenants not attached': LATE_TENANTS - attached.length,
    'moves failed without a fault': failedMoves.length,
    'operations left open': leftOpen,
    'connections in use on the old primary': usedOnOld,
    "doctor's findings": findings.length,
  };
  console.table({
    ...Object.fromEntries(
      Object.entries(tally.outcomes).map(([name, n]) => [`outcome ${name}`, n]),
    ),
    'backends killed': tally.killed,
    ...Object.fromEntries(
      [...Map.groupBy(cancels, ({ outcome }) => outcome)].map(([name, all]) => [
        `moves ${name}`,
        all.length,
      ]),
    ),
    'longest cancel, ms': Math.max(...cancels.map(({ undoneMs }) => undoneMs)),
    'acknowledged writes': stored.acknowledged,
    'heap when warm, MB': +warm.heapMb.toFixed(1),
    'heap after the crash, MB': +last.heapMb.toFixed(1),
    ...mustBeZero,
  });
  for (const detail of [...tally.unexpected.slice(0, 5), ...findings]) console.log(detail);
  if (attached.length !== LATE_TENANTS) console.log(attached);
  const mostlyServed = tally.outcomes[200] + tally.outcomes[201] > tally.sent / 2;
  const level = last.heapMb <= warm.heapMb * MAX_HEAP_GROWTH;
  const someUndone = cancels.some(({ outcome }) => outcome === 'CANCELLED');
  const held =
    Object.values(mustBeZero).every((n) => n === 0) && level && mostlyServed && someUndone;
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
