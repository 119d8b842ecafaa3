// The exports of `leasehold`, in a module and an application of a user's own.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { defineEntity, p, sql } from '@mikro-orm/core';
import {
  compileQuery,
  defineModel,
  defineModule,
  defineTenantEntity,
  leasehold,
  LeaseholdError,
  nextNumber,
  tenantRoutes,
  withExtraFields,
  type Caller,
  type CompiledQuery,
  type ErrorCode,
  type ForEachTenantOptions,
  type Leasehold,
  type LeaseholdOptions,
  type Migration,
  type Model,
  type Module,
  type ModuleApp,
  type NarrowEntityManager,
  type QueryFactory,
  type RouteOptions,
  type Tenant,
  type TenantResult,
  type TenantScope,
} from 'leasehold';
import Fastify from 'fastify';
import Type from 'typebox';
import {
  basicOptions,
  bodyOf,
  client,
  has,
  ISSUER,
  MODES,
  newDatabase,
  query,
  refused,
  startPlugin,
} from './support.ts';

const Colour = defineEntity({
  name: 'Colour',
  tableName: 'colours',
  properties: { code: p.text().primary() },
});
const Note = defineTenantEntity({
  name: 'Note',
  tableName: 'notes',
  properties: { text: p.text(), number: p.integer() },
});
const Pin = defineTenantEntity({
  name: 'Pin',
  tableName: 'pins',
  primaryKeys: ['note'],
  properties: (p) => ({ note: () => p.oneToOne(Note).primary(), place: p.text() }),
});
const Secret = defineTenantEntity({
  name: 'Secret',
  tableName: 'secrets',
  properties: { text: p.text() },
});

const migrations: Migration[] = [
  {
    name: '001-notes',
    up: `create table colours (code text primary key);
      create table notes (
        tenant_id uuid, id uuid, text citext not null, number integer not null,
        primary key (tenant_id, id))`,
  },
  { name: '002-colours', up: ({ query }) => query('insert into colours values ($1)', ['red']) },
  {
    name: '003-index',
    transaction: false,
    up: 'create index concurrently if not exists notes_number on notes (tenant_id, number)',
  },
];

const writing: RouteOptions = { scopes: ['notes:write'] };

function addNoteRoutes(app: ModuleApp): void {
  const schema = { body: Type.Object({ text: Type.String() }) };
  app.post('/notes', { schema, config: { leasehold: writing } }, async ({ em, body }) => {
    const note = em.create(Note, { text: body.text, number: await nextNumber(em, 'note') });
    await em.flush();
    return note;
  });
  app.get('/notes', async (request) => {
    const notes = await request.em.findAll(Note, { orderBy: { number: 'asc' } });
    return withExtraFields(request, Note, notes);
  });
}

const notes: Module = defineModule({
  name: 'notes',
  extensions: ['citext'],
  entities: [Note],
  globalEntities: [Colour],
  migrations,
  seed({ em, tenant }) {
    em.create(Note, { text: `Welcome, ${tenant.name}`, number: 0 });
  },
  routes: addNoteRoutes,
});
const pins = defineModule({
  name: 'pins',
  optional: true,
  dependsOn: ['notes'],
  extraFields: [Pin],
  migrations: [
    {
      name: '001-pins',
      up: `create table pins (
        tenant_id uuid, note_id uuid, place text not null, primary key (tenant_id, note_id),
        foreign key (tenant_id, note_id) references notes on delete cascade)`,
    },
  ],
});
const vault = defineModule({
  name: 'vault',
  privateDatabase: true,
  entities: [Secret],
  migrations: [
    {
      name: '001-secrets',
      up: `create table secrets (
        tenant_id uuid, id uuid, text text not null, primary key (tenant_id, id))`,
    },
  ],
});

const Memo = defineTenantEntity({
  name: 'Memo',
  tableName: 'notes',
  properties: { text: p.text(), number: p.integer() },
});
const Shade = defineEntity({
  name: 'Shade',
  tableName: 'colours',
  properties: { code: p.text().primary() },
});
const memos: Model<typeof Memo, typeof Shade> = defineModel({
  entities: [Memo],
  readOnlyEntities: [Shade],
});
const Hint = defineTenantEntity({
  name: 'Hint',
  tableName: 'secrets',
  properties: { text: p.text() },
});
const hints = defineModel({ readOnlyEntities: [Hint], module: vault });

const numbered = compileQuery((em: QueryFactory, { numbers }: { numbers: number[] }) =>
  em
    .qb(Note)
    .select(['text'])
    .where({ number: { $in: numbers } }),
);
const counted: CompiledQuery<object, { notes: number }> = compileQuery<object, { notes: number }>(
  () => sql`select count(*)::int as notes from notes`,
);

const options: LeaseholdOptions = {
  ...(await basicOptions()),
  modules: [notes, pins, vault],
  omitRoutes: ['health', 'docs', 'metrics', 'console'],
};
const { app, origin, admin, as } = await startPlugin(options, async (app) => {
  const on = (leasehold: RouteOptions) => ({ config: { leasehold } });
  app.get('/healthz', () => ({ own: true }));
  app.get('/open', on({ public: true }), () => ({ open: true }));
  app.get('/operator', on({ admin: true }), ({ auth }) => ({ admin: auth.admin }));
  app.get('/me', on({}), (request) => {
    const { subject, issuer, scopes, claims, admin }: Caller = request.auth;
    const { id, name, mode, modules }: Tenant = request.tenant;
    return { subject, issuer, scopes, plan: claims.plan, admin, id, name, mode, modules };
  });
  app.post('/search', on({ configuration: 'read-only' }), ({ em }) => em.nativeDelete(Note, {}));
  await app.register(async (scope) => {
    await scope.register(tenantRoutes, { scopes: ['count'] });
    scope.get('/count', ({ em }) => counted(em));
  });
});
const api: Leasehold = app.leasehold;

for (const mode of MODES) {
  test(`a module serves a ${mode} tenant`, async () => {
    const tenant = { id: mode, name: 'Acme', mode, modules: ['pins'] };
    await bodyOf(201, admin('POST', '/admin/tenants', tenant));
    await refused(403, 'FORBIDDEN', as(mode)('POST', '/v1/notes', { text: mode }));
    const call = as(mode, { scope: 'notes:write count', plan: 'pro' });
    const { id } = await bodyOf(200, call('POST', '/v1/notes', { text: mode }));
    await api.withTenant(mode, ({ em }) => em.insert(Pin, { note: id, place: 'top' }));
    has(await bodyOf(200, call('GET', '/v1/notes')), [
      { text: 'Welcome, Acme', number: 0, place: null },
      { id, text: mode, number: 1, place: 'top' },
    ]);
    has(await bodyOf(200, call('GET', '/count')), [{ notes: 2 }]);
    assert.deepEqual(await bodyOf(200, call('GET', '/me')), {
      ...{ subject: 'user-1', issuer: ISSUER.issuer, scopes: ['notes:write', 'count'] },
      ...{ plan: 'pro', admin: false, ...tenant },
    });

    await api.withTenant(mode, async ({ em, emFor }: TenantScope) => {
      const texts: string[] = (await numbered(em, { numbers: [1, 7] })).map(({ text }) => text);
      assert.deepEqual(texts, [mode]);
      assert.equal(await emFor('read-only').count(Note, { text: mode.toUpperCase() }), 1);
      has(await emFor().findAll(Colour), [{ code: 'red' }]);
      await emFor(vault).insert(Secret, { id, text: mode });
      has(await emFor(hints, 'read-only').findAll(Hint), [{ text: mode }]);
    });
  });
}

test("the application's own routes take options", async () => {
  has(await bodyOf(200, client(origin)('GET', '/healthz')), { own: true });
  has(await bodyOf(200, client(origin)('GET', '/open')), { open: true });
  has(await bodyOf(200, admin('GET', '/operator')), { admin: true });
  await refused(403, 'FORBIDDEN', as('shared')('GET', '/operator'));
  await refused(403, 'FORBIDDEN', as('shared')('GET', '/count'));
  await refused(500, 'READ_ONLY', as('shared')('POST', '/search'));
  for (const path of ['/readyz', '/docs', '/metrics', '/console']) {
    await bodyOf(404, admin('GET', path));
  }
});

test('a narrow model reads and writes its own entities', async () => {
  assert.deepEqual([memos.writable, memos.readOnly, memos.store], [[Memo], [Shade], 'main']);
  await api.withTenant('schema', async ({ emFor }) => {
    const em: NarrowEntityManager<typeof Memo | typeof Shade, typeof Memo> = emFor(memos);
    const memo = (number: number) => ({ id: crypto.randomUUID(), text: 'memo', number });
    const created = em.create(Memo, memo(10));
    await em.persist(created).flush();
    await em.insert(Memo, memo(11));
    await em.insertMany(Memo, [memo(12)]);
    await em.upsert(Memo, memo(13));
    await em.upsertMany(Memo, [memo(14)]);
    assert.equal(await em.nativeUpdate(Memo, { number: 14 }, { number: 15 }), 1);
    assert.equal(await em.nativeDelete(Memo, { number: 15 }), 1);
    await em.remove(em.getReference(Memo, created.id)).flush();

    const where = { text: 'memo' };
    const orderBy = { number: 'asc' } as const;
    const left = [{ number: 11 }, { number: 12 }, { number: 13 }];
    has(await em.find(Memo, where, { orderBy }), left);
    has(await em.findAndCount(Memo, where, { orderBy }), [left, 3]);
    has((await em.findByCursor(Memo, { where, orderBy, first: 3 })).items, left);
    has(await Array.fromAsync(em.stream(Memo, { where, orderBy })), left);
    has(await em.qb(Memo).where(where).orderBy(orderBy).getResultList(), left);
    assert.equal(await em.createQueryBuilder(Memo).where(where).getCount(), 3);
    assert.equal(await em.getRepository(Memo).count(where), 3);
    assert.equal(await em.findOne(Memo, { number: 10 }), null);
    has(await em.findOneOrFail(Shade, 'red'), { code: 'red' });
    // @ts-expect-error The model only reads this entity.
    await assert.rejects(async () => em.nativeDelete(Shade, {}), { code: 'READ_ONLY' });
  });
});

test('work runs for each tenant', async () => {
  await bodyOf(200, admin('PATCH', '/admin/tenants/database', { status: 'suspended' }));
  const settings: ForEachTenantOptions = {
    concurrency: 2,
    configuration: 'read-only',
    signal: AbortSignal.timeout(60_000),
  };
  const failure = new Error('not this one');
  const results: TenantResult<number>[] = await api.forEachTenant(({ em, tenant }) => {
    if (tenant.id === 'schema') throw failure;
    return em.count(Note);
  }, settings);
  const outcomes = results.map((result) => [
    result.tenant,
    [result.status, result.status === 'fulfilled' ? result.value : result.reason],
  ]);
  assert.deepEqual(Object.fromEntries(outcomes), {
    shared: ['fulfilled', 2],
    schema: ['rejected', failure],
    database: ['skipped', 'suspended'],
  });
});

test('misuse throws a LeaseholdError with its code', async () => {
  const throws = (code: ErrorCode, work: () => PromiseLike<unknown>) =>
    assert.rejects(
      async () => work(),
      (error) => error instanceof LeaseholdError && error.code === code,
    );
  const { em } = await api.withTenant('shared', ({ em }) => ({ em }));
  await throws('LEASE_ENDED', () => em.count(Note));
  await throws('TRANSACTION_INVALID', () =>
    api.withTenant('shared', ({ em }) => em.execute('commit')),
  );
  await throws('TENANT_UNKNOWN', () => api.withTenant('nobody', () => {}));
  await throws('TENANT_SUSPENDED', () => api.withTenant('database', () => {}));
  await throws('CONFIG_INVALID', () => Fastify().register(leasehold, { ...options, servers: {} }));

  const cause = new Error('the cause');
  const error = new LeaseholdError('TENANT_BUSY', 'Wait.', { retryAfterMs: 2000, cause });
  assert.deepEqual(
    [error.name, error.message, error.statusCode, error.retryAfterMs, error.cause],
    ['LeaseholdError', 'Wait.', 429, 2000, cause],
  );
});

test('an unmanaged module serves a database that exists already', async () => {
  const connectionString = await newDatabase();
  await query(connectionString, `create table colours as select 'blue' as code`);
  const Paint = defineEntity({
    name: 'Paint',
    tableName: 'colours',
    properties: { code: p.text().primary() },
  });
  const legacy = defineModule({ name: 'legacy', managed: false, entities: [Paint] });
  const { app, admin } = await startPlugin({ ...(await basicOptions()), modules: [legacy] });
  const tenant = await bodyOf(201, admin('POST', '/admin/tenants', { id: 'a', connectionString }));
  has(tenant, { managed: false });
  has(await app.leasehold.withTenant('a', ({ em }) => em.findAll(Paint)), [{ code: 'blue' }]);
});
