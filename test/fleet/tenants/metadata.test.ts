import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { readTenantsFile } from '../../../src/config/files/tenants-file.ts';
import { parseTenantInput, parseTenantPatch } from '../../../src/config/parse-tenant.ts';
import { Admin } from '../../../src/fleet/admin/admin.ts';
import { applyTenant } from '../../../src/fleet/admin/apply-tenant.ts';
import { eventually, startApp } from '../../support/app.ts';
import { exportArchive, importArchive, move, notes } from '../../support/notes.ts';
import { query } from '../../support/postgres.ts';

const seeded = new Map();
const plans = {
  name: 'plans',
  seed: ({ tenant }) => void seeded.set(tenant.id, tenant),
  routes: (app) => void app.get('/me', ({ tenant }) => tenant),
};
const leasehold = await startApp(t, { modules: [notes(), plans] });
const { admin, as, register, withTenant, runtime } = leasehold;
const seenBy = async (id) => (await as(id)('GET', '/v1/me')).body;
const nested = (depth) => (depth === 0 ? 1 : { in: nested(depth - 1) });
const metadata = {
  plan: 'pro',
  Plan: ' padded ${HOME} ',
  seats: 12,
  price: 0.1,
  code: '007',
  trial: null,
  flags: [true, { "it's": '"quoted" \\u0000 😀' }],
};

await t.test('handlers and seeds read it, and cannot change it', async (t) => {
  await register('acme', { metadata });
  await register('bare');
  t.strictSame((await seenBy('acme')).metadata, metadata);
  t.strictSame(seeded.get('acme').metadata, metadata);
  t.strictSame((await seenBy('bare')).metadata, {});
  t.strictSame((await admin('GET', '/admin/tenants')).body.items[0].metadata, metadata);
  await withTenant('acme', ({ tenant }) => {
    t.throws(() => (tenant.metadata = {}), TypeError);
    t.throws(() => (tenant.metadata.plan = 'free'), TypeError);
    t.throws(() => (tenant.metadata.flags[1].more = 1), TypeError);
    t.throws(() => tenant.metadata.flags.push(1), TypeError);
  });
});

await t.test('a patch replaces it on every instance, and other patches keep it', async (t) => {
  const other = await startApp(t, { like: leasehold });
  await register('patched', { metadata });
  const planThere = () => other.withTenant('patched', ({ tenant }) => tenant.metadata.plan);
  t.equal(await planThere(), 'pro');
  const patch = async (body) => (await admin('PATCH', '/admin/tenants/patched', body)).body;
  t.strictSame((await patch({ name: 'Patched' })).metadata, metadata);
  t.strictSame((await patch({ metadata: { plan: 'free' } })).metadata, { plan: 'free' });
  t.strictSame((await seenBy('patched')).metadata, { plan: 'free' });
  await eventually(async () => (await planThere()) === 'free');
  t.strictSame((await patch({ metadata: {} })).metadata, {});
});

await t.test('it and the uid follow a tenant through its life', async (t) => {
  await register('life', { metadata });
  const { uid } = await seenBy('life');
  t.equal((await admin('GET', '/admin/tenants/life')).body.uid, uid);
  t.equal(seeded.get('life').uid, uid);

  t.equal((await move(leasehold, 'life', { mode: 'schema' })).status, 'succeeded');
  t.has(await seenBy('life'), { mode: 'schema', uid, metadata }, 'a move keeps both');

  const archive = (await exportArchive(leasehold, 'life')).rawPayload;
  await admin('DELETE', '/admin/tenants/life');
  await admin('POST', '/admin/tenants/life/restore');
  t.has(await seenBy('life'), { uid, metadata }, 'a restore keeps both');

  await admin('DELETE', '/admin/tenants/life?purge=true');
  const left = `select metadata from leasehold.tenants where key = '${uid}'`;
  t.same(await query(leasehold.db.superuserUrl, left), [{ metadata: {} }], 'a purge erases it');

  t.equal((await importArchive(leasehold, archive, {})).status, 'succeeded');
  const imported = await seenBy('life');
  t.strictSame(imported.metadata, metadata, 'an import keeps it');
  t.not(imported.uid, uid, 'but makes another tenant');
});

await t.test('a tenants file gives it exactly as written', async (t) => {
  const file = join(t.testdir(), 'tenants.json');
  const entries = [
    { id: 7, metadata },
    { id: 'deep', Metadata: nested(24) },
  ];
  await writeFile(file, JSON.stringify({ tenants: entries }));
  const [listed, deep] = await readTenantsFile(file);
  t.strictSame(listed, { id: '7', metadata });
  t.strictSame(deep.metadata, nested(24));

  const operator = new Admin(runtime, { actor: 'test', trusted: true });
  const apply = (input) => applyTenant(runtime, operator, input, false);
  t.equal((await apply(listed)).outcome, 'created');
  t.equal((await apply(listed)).outcome, 'unchanged');
  t.has(await apply({ id: '7', metadata: { seats: 1 } }), { fields: ['metadata'] });
  t.strictSame((await seenBy('7')).metadata, { seats: 1 });

  await writeFile(file, '[{ "id": "a", "metadata": {\n"Big": 1e999 } }]');
  await t.rejects(readTenantsFile(file), /:2: \[0\]\.metadata\.Big must be a finite number/);
});

await t.test('what cannot be stored unchanged is refused by name', async (t) => {
  const circular = {};
  circular.self = circular;
  const ofBytes = (bytes) => ({ a: 'é'.repeat(8000) + 'x'.repeat(bytes - 16_008) });
  for (const [given, message] of [
    [null, /metadata must be an object/],
    [[], /metadata must be an object/],
    ['{}', /metadata must be an object/],
    [new Map(), /metadata must be JSON/],
    [ofBytes(16_385), /metadata is larger than 16384 bytes/],
    [{ list: Array(1e6).fill(0) }, /metadata is larger than 16384 bytes/],
    [nested(25), /metadata is nested deeper than 24 levels/],
    [circular, /metadata is nested deeper/],
    [{ a: ['\0'] }, /metadata\.a\[0\] holds a NUL/],
    [{ a: { '\0': 1 } }, /metadata\.a holds a NUL/],
    [{ a: '\ud800' }, /metadata\.a holds a NUL or half of a surrogate pair/],
    [{ a: NaN }, /metadata\.a must be a finite number/],
    [{ a: 1n }, /metadata\.a must be JSON/],
    [{ a: new Date() }, /metadata\.a must be JSON/],
    [{ a: Array(1) }, /metadata\.a\[0\] must be JSON/],
    [JSON.parse('{ "__proto__": {} }'), /must not have the key __proto__/],
    [{ db: 'postgres://app:hunter2@db/app' }, /metadata\.db looks like a connection string/],
  ]) {
    const refusal = { code: 'VALIDATION_FAILED', message };
    t.throws(() => parseTenantInput({ id: 'a', metadata: given }), refusal);
    t.throws(() => parseTenantPatch({ metadata: given }), refusal);
  }
  const links = {
    a: 'https://example.com/@acme/about',
    b: 'https://example.com/npm/x@5.3.0/x.css',
  };
  t.same(parseTenantInput({ id: 'a', metadata: links }).metadata, links);
  const post = (given) => admin('POST', '/admin/tenants', { id: 'full', metadata: given });
  t.equal((await post(ofBytes(16_385))).status, 400);
  t.strictSame((await post(ofBytes(16_384))).body.metadata, ofBytes(16_384));
});
