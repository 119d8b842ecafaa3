import { Agent, request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';

const REQUEST_TIMEOUT_MS = 30_000;

/** A client that gives `{ status, body }`, with status 0 if it hung up after `hangUpMs`. */
export function createClient(origin) {
  const agent = new Agent({ keepAlive: true });
  const call = (token, method, path, body?, hangUpMs?) =>
    new Promise((resolve) => {
      const headers = { authorization: `Bearer ${token}` };
      if (body) headers['content-type'] = 'application/json';
      const fail = () => resolve({ status: hangUpMs === undefined ? -1 : 0 });
      const outgoing = request(origin + path, { method, headers, agent }, (reply) =>
        reply.toArray().then((chunks) => {
          clearTimeout(timer);
          resolve({ status: reply.statusCode, body: JSON.parse(Buffer.concat(chunks)) });
        }, fail),
      );
      const timer = setTimeout(() => outgoing.destroy(), hangUpMs ?? REQUEST_TIMEOUT_MS);
      outgoing.on('error', fail).end(body && JSON.stringify(body));
    });
  return { call, close: () => agent.destroy() };
}

/** Seeded, so that a run's choices can be repeated (mulberry32). */
export function seededRandom(seed) {
  return () => {
    let x = (seed = (seed + 0x6d2b79f5) | 0);
    x = Math.imul(x ^ (x >>> 15), x | 1);
    x ^= x + Math.imul(x ^ (x >>> 7), x | 61);
    return ((x ^ (x >>> 14)) >>> 0) / 2 ** 32;
  };
}

/** Sends one request of the mix. Every sku starts with its tenant's id, which is how rows are told. */
export async function sendOne({ call, random, tenants, tally }) {
  const pick = (items) => items[Math.floor(random() * items.length)];
  const tenant = pick(tenants);
  const product = { sku: `${tenant.id}/${tally.sent++}`, name: 'x', priceCents: 1, stock: 0 };
  const order = {
    customerId: tenant.customerId,
    lines: [{ productId: tenant.productId, quantity: 1 }],
  };
  const neighbour = tenants[(tenants.indexOf(tenant) + 1) % tenants.length];
  const own = ['GET', `/v1/products/${tenant.productId}`];
  const page = ['GET', '/v1/products?limit=5'];
  const foreign = ['GET', `/v1/products/${neighbour.productId}`];
  const choice = pick([
    ...[own, own, own, page, page, foreign],
    ['GET', '/v1/orm'],
    ['GET', '/v1/orm'],
    ['GET', '/v1/slow'],
    ['POST', '/v1/products', product],
    ['POST', '/v1/slow', product],
    ['POST', '/v1/orders', order],
  ]);
  const [method, path, body] = choice;
  const hangUpMs = random() < 0.05 ? random() * 30 : undefined;
  const reply = await call(tenant.token, method, path, body, hangUpMs);

  const outcome = reply.status === 0 ? 'hung up' : (reply.body?.code ?? reply.status);
  tally.outcomes[outcome] = (tally.outcomes[outcome] ?? 0) + 1;
  const expected = [0, 503, ...(choice === foreign ? [404] : [200, 201])];
  if (!expected.includes(reply.status)) tally.unexpected.push({ method, path, ...reply });
  // An outage answers at once, and would otherwise use up the run's requests.
  if (reply.status === 503) await sleep(50);
  if (reply.status !== 200 && reply.status !== 201) return;
  if (method === 'POST') tenant[body === order ? 'orders' : 'products'].push(reply.body.id);
  const rows = body === order ? [] : (reply.body.items ?? [reply.body]);
  if (body !== order && rows.length === 0) tally.unexpected.push({ method, path, ...reply });
  tally.foreignRows += rows.filter(({ sku }) => !sku.startsWith(`${tenant.id}/`)).length;
}
