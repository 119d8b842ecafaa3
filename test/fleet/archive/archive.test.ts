import { PassThrough, Readable, Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { exportTenant } from '../../../src/fleet/archive/export-tenant.ts';
import {
  compress,
  readFrames,
  decompress,
  writeFrames,
} from '../../../src/fleet/archive/frames.ts';
import { importTenant } from '../../../src/fleet/archive/import-tenant.ts';
import { stageArchive } from '../../../src/fleet/archive/staged-archives.ts';
import { defineModule } from '../../../src/index.ts';
import { removeStorage } from '../../../src/storage/remove/remove-storage.ts';
import { MODES, startApp } from '../../support/app.ts';
import { awkward, FILLING, inVault, rowsIn, rowsOf, run, testJob, vault } from '../move/awkward.ts';

const welcome = defineModule({
  name: 'welcome',
  seed: ({ em }) => em.execute(`insert into journal (entry) values ('welcome')`),
});
const app = await startApp(t, { modules: [awkward, vault, welcome] });
const { db, runtime } = app;

async function exported(id, on = app) {
  const output = new PassThrough();
  const tenant = await on.runtime.registry.tenants.byName(id);
  return (await Promise.all([buffer(output), exportTenant(on.runtime, tenant, output)]))[0];
}

async function imported(archive, tenant, on = app, job = testJob()) {
  const { archiveId } = await stageArchive(on.runtime.registry.archives, Readable.from([archive]));
  return importTenant(on.runtime, { archiveId, tenant }, job).finally(() =>
    on.runtime.registry.archives.discard(archiveId),
  );
}

/** An archive with other contents, and a checksum that fits them. */
async function rewritten(archive, change) {
  async function* frames() {
    for await (const { kind, content } of readFrames(Readable.from([archive]))) {
      if (kind === 'T') yield { kind, content };
      else
        yield {
          kind,
          content: await compress(Buffer.from(change(String(await decompress(content))))),
        };
    }
  }
  return buffer(writeFrames(frames()));
}

const stored = () =>
  db.sql(`select (select count(*) from leasehold.tenants) as tenants,
    (select count(*) from leasehold_catalog.residents) as residents,
    (select count(*) from leasehold_archives.archives) as archives,
    (select count(*) from leasehold_archives.chunks) as chunks`);

await app.register('acme', { name: 'Acme', aliases: ['org_1'], limits: { maxContexts: 9 } });
await run(app, 'acme', ...FILLING);
await inVault(app, 'acme', 'insert into papers (id) select generate_series(1, 5)');
await app.register('neighbour');
await run(app, 'neighbour', `insert into teams (id, code) values (1, 'theirs')`);
const original = await rowsOf(app, 'acme');
const archive = await exported('acme');

t.test('an archive restores into every mode, beside the original', async (t) => {
  for (const mode of MODES) {
    const id = `copy-${mode}`;
    t.match(await imported(archive, { id, mode }), { id });
    t.strictSame(await rowsOf(app, id), original, 'no trigger or seed has run again');
    t.equal((await inVault(app, id, 'select from papers')).length, 5);
    const tenant = await runtime.registry.tenants.byName(id);
    t.match(tenant, { name: 'Acme', limits: { maxContexts: 9 }, placements: { main: { mode } } });
    t.same([tenant.aliases, tenant.seeded], [[], ['welcome']]);
  }
  t.strictSame(await rowsOf(app, 'acme'), original);
  await t.rejects(imported(archive, {}), { code: 'TENANT_EXISTS' });
});

t.test('an archive shows one moment, across frames', async (t) => {
  await app.register('busy');
  const bulk = `insert into events (id, year, note) select n + 10, 2020, repeat('é', 500) from generate_series(1, 900) n`;
  await run(app, 'busy', ...FILLING, bulk);
  const before = await rowsOf(app, 'busy');
  const chunks = [];
  const write = (chunk, _, done) => {
    if (chunks.push(chunk) > 1) return done();
    run(app, 'busy', 'delete from teams')
      .then(() => inVault(app, 'busy', 'insert into papers (id) values (1)'))
      .then(() => done(), done);
  };
  const output = new Writable({ write, highWaterMark: 1 });
  await exportTenant(runtime, await runtime.registry.tenants.byName('busy'), output);
  await imported(Buffer.concat(chunks), { id: 'earlier' });
  t.strictSame(await rowsOf(app, 'earlier'), before);
  t.same(await inVault(app, 'earlier', 'select from papers'), []);
  t.same(await run(app, 'busy', 'select from teams'), []);
});

t.test('a cut at any length and a change of any byte are noticed', async (t) => {
  const isAccepted = (bytes) =>
    Array.fromAsync(readFrames(Readable.from([bytes]))).then(
      () => true,
      (error) => error.code !== 'VALIDATION_FAILED',
    );
  const accepted = [];
  for (let at = 0; at < archive.length; at++) {
    const altered = Buffer.from(archive);
    altered[at] ^= 1 << (at % 8);
    if ((await isAccepted(altered)) || (await isAccepted(archive.subarray(0, at))))
      accepted.push(at);
  }
  t.same(accepted, []);
  t.ok(await isAccepted(archive));
});

t.test('a refused archive changes nothing', async (t) => {
  const before = await stored();
  const edit = (from, to) => rewritten(archive, (text) => text.replace(from, to));
  for (const [bytes, message] of [
    [archive.subarray(0, -1), /cut short/],
    [Buffer.concat([archive, Buffer.from('x')]), /damaged/],
    [Buffer.from('{}'), /not a Leasehold archive/],
    [Buffer.from('leasehold archive 2\n'), /only format 1/],
    [await edit('"stores"', '"shops"'), /manifest lacks/],
    [await edit('"rows":12', '"rows":13'), /not those that its manifest lists/],
    [await edit('Team 1', 'Team X'), /teams failed verification/],
    [await edit('"name":"kits"', '"name":"kits; select 1"'), /kits; select 1 has rows/],
    [await edit('"type":"mood"', '"type":"text"'), /columns of odd "values differ/],
    [await edit('"001-tables"', '"001-tables","002-future"'), /awkward\/002-future/],
    [await edit('"name":"vault"', '"name":"cellar"'), /module cellar/],
  ]) {
    await t.rejects(imported(bytes, { id: 'refused' }), message);
  }
  t.same(await stored(), before);
});

t.test("an archive holds no secret, and nobody else's rows", async (t) => {
  let text = '';
  await rewritten(archive, (part) => {
    text += part;
    return part;
  });
  t.match(text, 'Team 1');
  const { password, username } = new URL(db.url);
  for (const secret of [password, username, runtime.registry.deployment.loginSecret, 'theirs'])
    t.notOk(text.includes(secret));
});

t.test('an import that ended unnoticed is not made twice', async (t) => {
  const job = testJob();
  const result = await imported(archive, { id: 'once' }, app, job);
  t.same(await imported(archive, { id: 'once' }, app, job), result);
});

t.test('an import that is stopped half way is cleared and finished by the next run', async (t) => {
  const stop = new AbortController();
  const job = testJob(({ done }) => done > 20 && stop.abort(), stop.signal);
  const stopping = { runtime: { ...runtime, owner: runtime.owner.until(stop.signal) } };
  await t.rejects(imported(archive, { id: 'resumed' }, stopping, job), {
    code: 'PROVISIONING_FAILED',
    message: /was aborted/,
  });
  await imported(archive, { id: 'resumed' }, app, { ...testJob(), state: job.state });
  t.strictSame(await rowsOf(app, 'resumed'), original);
  t.same(Object.values(await rowsIn(db, job.state.placements[0], job.state.key)).flat(), []);
});

t.test('an older archive goes through the migrations and seeds that came after it', async (t) => {
  const up = `update teams set name = name || '!'; alter table teams rename name to title`;
  const later = { ...awkward, migrations: [...awkward.migrations, { name: '002-titles', up }] };
  const extra = defineModule({
    name: 'extra',
    seed: ({ em }) => em.execute(`insert into journal (entry) values ('extra')`),
  });
  const newer = await startApp(t, { modules: [later, vault, welcome, extra] });
  await newer.register('resident');
  await run(newer, 'resident', `insert into teams (id, code, title) values (1, 'c', 'As it was')`);
  await imported(archive, {}, newer);
  const title = 'select title from teams where id = 1';
  t.same(await run(newer, 'org_1', title), [{ title: 'Team 1!' }]);
  t.same(await run(newer, 'resident', title), [{ title: 'As it was' }]);
  const seeds = `select entry from journal where entry ~ '^[a-z]' order by 1`;
  t.same(await run(newer, 'acme', seeds), [{ entry: 'extra' }, { entry: 'welcome' }]);
  t.same(await newer.db.sql(`select from pg_namespace where nspname like 'leasehold_import%'`), []);
});

t.test("removal takes all of a tenant's rows, hidden ones too, and nobody else's", async (t) => {
  await imported(archive, { id: 'removed', mode: 'shared' });
  const { key, placements } = await runtime.registry.tenants.byName('removed');
  for (const placement of Object.values(placements))
    await removeStorage(runtime, placement, key, {
      because: 'purged',
      askedAt: new Date().toISOString(),
    });
  t.same(Object.values(await rowsIn(db, placements.main, key)).flat(), []);
  const papers = `select from leasehold_shared.papers where tenant_id = '${key}'`;
  t.same(await db.sql(papers, undefined, placements.vault.database), []);
  t.strictSame(await rowsOf(app, 'acme'), original);
});
