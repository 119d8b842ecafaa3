// Every route with its parameters and fields, and every error code.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { defineModule, LeaseholdError, type ErrorCode } from 'leasehold';
import commerce from 'leasehold/commerce';
import greeting from './greeting-module.ts';
import {
  basicOptions,
  bodyOf,
  client,
  finished,
  has,
  MODES,
  newDatabase,
  query,
  randomName,
  refused,
  startPlugin,
  token,
  type Call,
  type Json,
} from './support.ts';

const CODES_BY_STATUS: Record<number, ErrorCode[]> = {
  400: ['VALIDATION_FAILED'],
  401: ['TOKEN_MISSING', 'TOKEN_INVALID'],
  403: ['TENANT_CLAIM_INVALID', 'TENANT_UNKNOWN', 'TENANT_SUSPENDED', 'FORBIDDEN'],
  404: ['NOT_FOUND'],
  409: ['TENANT_EXISTS', 'CONFLICT', 'OUT_OF_STOCK'],
  413: ['PAYLOAD_TOO_LARGE'],
  415: ['UNSUPPORTED_MEDIA_TYPE'],
  422: ['PROVISIONING_FAILED'],
  429: ['TENANT_BUSY'],
  500: ['LEASE_ENDED', 'READ_ONLY', 'TRANSACTION_INVALID', 'CONFIG_INVALID', 'INTERNAL'],
  503: ['POOL_EXHAUSTED', 'TENANT_UNAVAILABLE', 'REGISTRY_UNAVAILABLE', 'KEYS_UNAVAILABLE'],
  504: ['TIMEOUT'],
};

const faults = defineModule({
  name: 'faults',
  seed({ tenant }) {
    if (tenant.id === 'unseedable') throw new Error('This seed fails.');
  },
  routes(app) {
    app.get<{ Params: { code: ErrorCode } }>('/throw/:code', ({ params }) => {
      throw new LeaseholdError(params.code, 'Thrown on purpose.');
    });
    app.get('/crash', () => {
      throw new Error('Thrown on purpose.');
    });
    app.get('/sleep', ({ em }) => em.execute('select pg_sleep(30)'));
  },
});

const options = { ...(await basicOptions()), modules: [...commerce, greeting, faults] };
const { origin, admin, as } = await startPlugin(options);
const register = (tenant: object) => bodyOf(201, admin('POST', '/admin/tenants', tenant));

/** Every item of a list, fetched one to a page. */
async function pages(call: Call, path: string, filter: object = {}): Promise<Json[]> {
  const items = [];
  const search = new URLSearchParams({ ...filter, limit: '1' });
  for (;;) {
    const page = await bodyOf(200, call('GET', `${path}?${search}`));
    assert.ok(page.items.length <= 1);
    items.push(...page.items);
    if (page.nextCursor === null) return items;
    search.set('cursor', page.nextCursor);
  }
}

async function createReadAndChange(call: Call, path: string, fields: object, changes: object) {
  const kept = await bodyOf(201, call('POST', path, fields));
  has(kept, fields);
  has(await bodyOf(200, call('PATCH', `${path}/${kept.id}`, changes)), changes);
  has(await bodyOf(200, call('GET', `${path}/${kept.id}`)), changes);
  const spare = await bodyOf(201, call('POST', path, fields));
  has(await pages(call, path), [changes, fields]);
  await bodyOf(204, call('DELETE', `${path}/${spare.id}`));
  await refused(404, 'NOT_FOUND', call('GET', `${path}/${spare.id}`));
  return kept.id as string;
}

for (const mode of MODES) {
  test(`the commerce routes serve a ${mode} tenant`, async () => {
    has(await register({ id: mode, mode, server: 'main' }), { id: mode, mode, status: 'active' });
    const call = as(mode);
    has(await bodyOf(200, call('GET', '/v1/tenant')), { id: mode, name: mode, mode });
    const tea = { sku: 'tea', name: 'Tea', priceCents: 150, stock: 10 };
    const water = { sku: 'water', name: 'Water', priceCents: 1, stock: 1 };
    const productId = await createReadAndChange(call, '/v1/products', water, tea);
    await refused(409, 'CONFLICT', call('POST', '/v1/products', tea));
    const ann = { name: 'Ann', email: 'ann@example.com', country: 'Chile' };
    const bob = { name: 'Bob', email: null, country: 'Peru' };
    const customerId = await createReadAndChange(call, '/v1/customers', ann, bob);

    const order = (line: object, headers = {}) =>
      call('POST', '/v1/orders', { customerId, lines: [{ productId, ...line }] }, headers);
    const key = { 'idempotency-key': 'one' };
    const first = await bodyOf(201, order({ quantity: 2 }, key));
    has(first, {
      ...{ customerId, status: 'placed', totalCents: 300 },
      lines: [{ productId, quantity: 2, unitPriceCents: 150 }],
      payment: { amountCents: 300, status: 'due' },
    });
    has(await bodyOf(201, order({ quantity: 2 }, key)), first);
    has(await bodyOf(200, call('GET', `/v1/orders/${first.id}`)), first);
    const second = await bodyOf(201, order({ quantity: 1, unitPriceCents: 99 }));
    await refused(409, 'OUT_OF_STOCK', order({ quantity: 8 }));
    has(await pages(call, '/v1/shipping/queue'), [
      { orderId: first.id, customerName: 'Bob', country: 'Peru' },
      { orderId: second.id },
    ]);
    const shipment = { orderId: first.id };
    has(await bodyOf(201, call('POST', '/v1/shipments', shipment)), shipment);
    const cancelled = await bodyOf(200, call('POST', `/v1/orders/${second.id}/cancel`));
    has(cancelled, { totalCents: 99, payment: { status: 'void' } });
    has(await pages(call, '/v1/orders'), [{ status: 'shipped' }, { status: 'cancelled' }]);
    has(await bodyOf(200, call('GET', '/v1/reports/sales')), {
      ...{ orders: 1, units: 2, totalCents: 300 },
      byCountry: [{ country: 'Peru', totalCents: 300 }],
    });
  });
}

test('tenants are registered, listed, changed and deleted', async () => {
  const limits = {
    ...{ maxContexts: 8, maxConnections: 4, maxWaiting: 16, statementTimeoutMs: 9000 },
    ...{ requestsPerSecond: 500, logLevel: 'error' },
  };
  const acme = { id: 'acme', name: 'Acme', aliases: ['org_1'], modules: ['greeting'], limits };
  has(await register(acme), { ...acme, mode: 'shared', managed: true, pendingMigrations: 0 });
  has(await bodyOf(200, as('org_1')('GET', '/v1/greeting')), { hello: 'acme' });
  await refused(409, 'TENANT_EXISTS', admin('POST', '/admin/tenants', { id: 'org_1' }));
  has(await pages(admin, '/admin/tenants', { search: 'm' }), [{ id: 'acme' }, { id: 'schema' }]);

  const change = (id: string, patch: object) =>
    bodyOf(200, admin('PATCH', `/admin/tenants/${id}`, patch));
  const patch = { name: 'Acme Inc', aliases: ['org_2'], modules: [], status: 'suspended' };
  await change('acme', { ...patch, limits: { maxContexts: null, maxWaiting: 2 } });
  has(await bodyOf(200, admin('GET', '/admin/tenants/acme')), {
    ...patch,
    limits: { maxContexts: undefined, maxWaiting: 2, maxConnections: 4 },
  });
  await refused(403, 'TENANT_SUSPENDED', as('org_2')('GET', '/v1/tenant'));
  await bodyOf(204, admin('DELETE', '/admin/tenants/acme'));
  await refused(403, 'TENANT_UNKNOWN', as('acme')('GET', '/v1/tenant'));
  await bodyOf(204, admin('DELETE', '/admin/tenants/acme?purge=true'));
  const audit = await pages(admin, '/admin/audit', { tenant: 'acme' });
  has(audit.at(0), { action: 'purge', actor: 'user-1', tenant: 'acme', outcome: 'ok' });
  has(audit.at(-1), { action: 'register' });

  const database = randomName();
  await newDatabase(database);
  await register({ id: 'named', database });
  has(await change('named', { database }), { mode: 'database', database });
  const connectionString = await newDatabase();
  await register({ id: 'remote', connectionString });
  has(await change('remote', { connectionString }), { mode: 'database', server: null });
  await query(options.servers.main?.url ?? '', 'create schema given');
  has(await register({ id: 'given', schema: 'given' }), { mode: 'schema', schema: 'given' });
});

test('tenants are moved, exported and imported', async () => {
  const submit = async (path: string, body: object) =>
    finished(admin, await bodyOf(202, admin('POST', path, body)));
  for (const mode of ['schema', 'shared']) {
    const moved = await submit('/admin/tenants/shared/move', { mode, server: 'main' });
    has(moved, { kind: 'move', tenant: 'shared', result: { to: { mode, server: 'main' } } });
  }
  const filter = { kind: 'move', status: 'succeeded', tenant: 'shared' };
  has(await pages(admin, '/admin/operations', filter), [filter, filter]);

  const archive = await bodyOf(200, admin('GET', '/admin/tenants/shared/export'));
  const imported = await submit(
    '/admin/imports?id=copy&name=Copy&mode=schema&server=main',
    archive,
  );
  has(imported, { kind: 'import', result: { id: 'copy' } });
  has(await bodyOf(200, as('copy')('GET', '/v1/tenant')), { name: 'Copy', mode: 'schema' });
  has(await bodyOf(200, as('copy')('GET', '/v1/reports/sales')), { totalCents: 300 });
});

test('a tenant that is behind is refused until the fleet is migrated', async () => {
  const later = { name: 'later', migrations: [{ name: '001-nothing', up: 'select 1' }] };
  const { app, admin, as } = await startPlugin({
    ...options,
    modules: [...options.modules, later],
  });
  const migrate = async (body: object) =>
    finished(admin, await bodyOf(202, admin('POST', '/admin/migrations', body)));
  await refused(503, 'TENANT_UNAVAILABLE', as('schema')('GET', '/v1/products'));
  has(await migrate({ dryRun: true }), { kind: 'migration', result: { migrated: 0 } });
  has(await bodyOf(200, admin('GET', '/admin/migrations')), {
    ...{ tenants: 7, behind: 7 },
    pending: [{ step: 'later/001-nothing', tenants: 7 }],
  });
  const body = { canaries: ['schema'], concurrency: 2, maxFailures: 1, lockTimeoutMs: 9000 };
  has(await migrate({ ...body, repair: true }), { result: { failures: [], remaining: 0 } });
  await bodyOf(200, as('schema')('GET', '/v1/products'));
  await app.close();
});

test('the instance can be watched, and has the default limits', async () => {
  const anyone = client(origin);
  has(await bodyOf(200, anyone('GET', '/healthz')), { status: 'ok' });
  has(await bodyOf(200, anyone('GET', '/readyz')), { status: 'ok', registry: 'connected' });
  has(await bodyOf(200, anyone('GET', '/openapi.json')), { info: { title: 'Leasehold' } });
  for (const page of ['/docs', '/console']) {
    assert.match(String(await bodyOf(200, anyone('GET', page))), /<html/i);
  }
  assert.match(String(await bodyOf(200, admin('GET', '/metrics'))), /^leasehold_requests_total/m);
  const limits = { contexts: { max: 1024 }, servers: { main: { max: 20 } } };
  has(await bodyOf(200, admin('GET', '/admin/pool')), limits);
  has(await bodyOf(200, admin('GET', '/admin/activity')), { ...limits, serverNames: ['main'] });
});

test('bad requests get their codes', async () => {
  const call = as('shared');
  const withToken = (bearer?: string) => client(origin, bearer)('GET', '/v1/tenant');
  await refused(401, 'TOKEN_MISSING', withToken());
  await refused(401, 'TOKEN_INVALID', withToken(token({ aud: 'another' })));
  await refused(403, 'TENANT_CLAIM_INVALID', withToken(token({})));
  await refused(403, 'FORBIDDEN', call('GET', '/admin/tenants'));
  await refused(400, 'VALIDATION_FAILED', call('POST', '/v1/customers', {}));
  const xml = { 'content-type': 'application/xml' };
  await refused(415, 'UNSUPPORTED_MEDIA_TYPE', call('POST', '/v1/customers', {}, xml));
  await refused(500, 'INTERNAL', call('GET', '/v1/crash'));
  await refused(422, 'PROVISIONING_FAILED', admin('POST', '/admin/tenants', { id: 'unseedable' }));

  const limit = (id: string, limits: object) =>
    bodyOf(200, admin('PATCH', `/admin/tenants/${id}`, { limits }));
  await limit('schema', { statementTimeoutMs: 50 });
  await refused(504, 'TIMEOUT', as('schema')('GET', '/v1/sleep'));
  await limit('database', { requestsPerSecond: 1 });
  const burst = Array.from({ length: 10 }, () => as('database')('GET', '/v1/products'));
  const busy = (await Promise.all(burst)).find(({ status }) => status === 429);
  has(busy?.body, { code: 'TENANT_BUSY' });
  assert.ok(busy?.headers.has('retry-after'));
});

test('a handler can throw every code', async () => {
  for (const [status, codes] of Object.entries(CODES_BY_STATUS)) {
    for (const code of codes) {
      await refused(Number(status), code, as('shared')('GET', `/v1/throw/${code}`));
    }
  }
});
