import { createReadStream, createWriteStream } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { exportTenant } from '../../src/fleet/archive/export-tenant.ts';
import { importTenant } from '../../src/fleet/archive/import-tenant.ts';
import { stageArchive } from '../../src/fleet/archive/staged-archives.ts';
import { defineModule } from '../../src/index.ts';
import { startApp } from '../../test/support/app.ts';
import { ownCluster } from '../../test/support/postgres.ts';

const WRITERS = 4;

const ledger = defineModule({
  name: 'ledger',
  migrations: [
    {
      name: '001-ledger',
      up: `create table accounts (
          tenant_id uuid, id int, code text not null, cents bigint not null default 0,
          primary key (tenant_id, id), unique (tenant_id, code));
        create table entries (
          tenant_id uuid, id uuid default gen_random_uuid(), account int not null, memo text not null,
          at timestamptz not null default now(), primary key (tenant_id, id),
          foreign key (tenant_id, account) references accounts on delete cascade);
        create index on entries (tenant_id, account)`,
    },
  ],
});

const WRITE = `with booked as (insert into entries (account, memo) values (?, 'live') returning account)
  update accounts set cents = cents + 1 where id = (select account from booked)`;

/** Adds how long `work` took, and the most memory that this process had meanwhile. */
async function measured(work) {
  const peak = { rss: 0, heapUsed: 0 };
  const sample = () => {
    const usage = process.memoryUsage();
    for (const kind in peak) peak[kind] = Math.max(peak[kind], Math.round(usage[kind] / 2 ** 20));
  };
  const sampler = setInterval(sample, 20);
  const start = performance.now();
  const figures = await work().finally(() => clearInterval(sampler));
  sample();
  const seconds = Math.round((performance.now() - start) / 100) / 10;
  return { seconds, 'RSS MB': peak.rss, 'heap MB': peak.heapUsed, ...figures };
}

async function moveUnderWrites(app, to, accounts) {
  let [writes, slowestMs, stopped] = [0, 0, false];
  const writers = Array.from({ length: WRITERS }, async () => {
    for (; !stopped; writes++) {
      const start = performance.now();
      const account = 1 + Math.floor(Math.random() * accounts);
      await app.withTenant('acme', ({ em }) => em.execute(WRITE, [account]));
      slowestMs = Math.max(slowestMs, Math.round(performance.now() - start));
    }
  });
  const moving = app
    .admin('POST', '/admin/tenants/acme/move', to)
    .then(({ body }) => app.runtime.operations.wait(body.id))
    .finally(() => (stopped = true));
  const [{ result, error }] = await Promise.all([moving, ...writers]);
  if (error) throw new Error(error.message);
  return { 'pause ms': result.pauseMs, 'slowest write ms': slowestMs, writes };
}

async function scenario(t, rows) {
  const settings = { fsync: 'on', full_page_writes: 'on', max_wal_size: '4GB' };
  const cluster = await ownCluster(t, { settings });
  const app = await startApp(t, { db: await cluster.testDatabase(), modules: [ledger] });
  const { db, runtime } = app;
  await app.register('acme');
  const { key } = await runtime.registry.tenants.byName('acme');
  const accounts = Math.ceil(rows / 100);
  await db.sql(`set search_path = leasehold_shared;
    insert into accounts select '${key}', n, 'account-' || n from generate_series(1, ${accounts}) n;
    analyze accounts;
    insert into entries (tenant_id, account, memo)
    select '${key}', 1 + n % ${accounts}, repeat(md5(n::text), 3) from generate_series(1, ${rows - accounts}) n;
    analyze entries`);

  const folder = await mkdtemp(join(tmpdir(), 'leasehold-bench-'));
  t.teardown(() => rm(folder, { recursive: true, force: true }));
  const file = join(folder, 'acme.leasehold');
  const report = {};
  report.export = await measured(async () => {
    await exportTenant(
      runtime,
      await runtime.registry.tenants.byName('acme'),
      createWriteStream(file),
    );
  });
  report.import = await measured(async () => {
    const { archiveId } = await stageArchive(runtime.registry.archives, createReadStream(file));
    const { signal } = new AbortController();
    const job = { id: 'bench', signal, state: undefined, async checkpoint() {}, progress() {} };
    await importTenant(runtime, { archiveId, tenant: { id: 'copy' } }, job);
  });
  let written = 0;
  for (const mode of ['schema', 'database', 'shared']) {
    const figures = await measured(() => moveUnderWrites(app, { mode }, accounts));
    report[`move to ${mode}`] = figures;
    written += figures.writes;
  }
  const [found] = await db.sql(`set search_path = leasehold_shared;
    select (select count(*)::int from entries where memo = 'live') as entries,
      (select sum(cents)::int from accounts) as cents`);
  if (found.entries !== written || found.cents !== written)
    throw new Error(`${written} writes were acknowledged, but found ${JSON.stringify(found)}.`);
  console.log(`\n${rows} rows, ${WRITERS} writers; all ${written} writes are there`);
  console.table(report);
}

/** The write pause of a move, and the memory of a move, an export and an import. */
export async function move(scope, { rows }) {
  for (const count of rows.split(',')) await scenario(scope, Number(count));
}
