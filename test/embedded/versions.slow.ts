import fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startPostgres } from '../../src/embedded/start-postgres.ts';
import { query } from '../support/postgres.ts';
import { only, publicFolder, writeScript } from './installations.ts';

const OLDEST = '/usr/lib/postgresql/15/bin';
const needsOldest = { skip: !fs.existsSync(join(OLDEST, 'initdb')) && `needs ${OLDEST}` };

/** Starts a server with only these folders to search, runs the SQL and stops the server. */
async function runOn(binDirs, dataDir, sql) {
  const options = { dataDir, searchPath: only(...binDirs), settings: { fsync: 'off' } };
  const server = await startPostgres(options);
  try {
    const [{ server_version: running }] = await query(server.url, 'show server_version');
    return { ...server.choice, running, rows: await query(server.url, sql) };
  } finally {
    await server.stop();
  }
}

const listing = (folder) =>
  ['.', ...fs.readdirSync(folder, { recursive: true })].map((name) => {
    const { mtimeMs, ctimeMs } = fs.statSync(join(folder, name));
    return { name, mtimeMs, ctimeMs };
  });

const TEXT_RULES = `select lower('Ä') as folded, current_setting('server_encoding') as encoding,
  array(select unnest(array['ä', 'a', 'z', 'B']) order by 1) as sorted`;
const USUAL_RULES = { folded: 'ä', encoding: 'UTF8', sorted: ['B', 'a', 'z', 'ä'] };

t.test("the fallback's folder still opens once 15 is installed", needsOldest, async (t) => {
  const dataDir = publicFolder(t);
  const made = await runOn([], dataDir, `create table notes as select 1 id; ${TEXT_RULES}`);
  t.strictSame(made.rows, [USUAL_RULES]);
  const opened = await runOn([OLDEST], dataDir, 'table notes');
  t.has(opened, { isFallback: true, running: opened.version, rows: [{ id: 1 }] });
});

t.test("15's folder is refused and left unchanged while 15 is missing", needsOldest, async (t) => {
  const dataDir = publicFolder(t);
  const made = await runOn([OLDEST], dataDir, `create table notes as select 1 id; ${TEXT_RULES}`);
  t.match(made, { binDir: OLDEST, version: /^15\./, running: made.version });
  t.strictSame(made.rows, [USUAL_RULES]);

  // A start that went ahead would remove this leftover of a killed run.
  fs.writeFileSync(join(dataDir, 'cluster/postmaster.pid'), '');
  const before = listing(dataDir);
  await t.rejects(runOn([], dataDir, 'select'), /created by PostgreSQL 15.*Install PostgreSQL 15/);
  t.strictSame(listing(dataDir), before);
  t.has(await runOn([OLDEST], dataDir, 'table notes'), { rows: [{ id: 1 }] });
});

t.test('15 starts on a system without a UTF-8 locale', needsOldest, async (t) => {
  const binDir = publicFolder(t);
  writeScript(join(binDir, 'postgres'), `exec ${OLDEST}/postgres "$@"`);
  writeScript(
    join(binDir, 'initdb'),
    `case "$*" in *.UTF-8*) exec ${OLDEST}/initdb "$@" --lc-ctype=missing;; esac
     exec ${OLDEST}/initdb "$@"`,
  );
  const { rows } = await runOn([binDir], undefined, TEXT_RULES);
  t.strictSame(rows, [{ ...USUAL_RULES, folded: 'Ä' }]);
});

t.test("the user's PG variables do not reach the server", async (t) => {
  const variables = { PGDATESTYLE: 'German', PGDATA: '/nonexistent', PGPORT: 'none' };
  Object.assign(process.env, variables);
  const server = await startPostgres().finally(() => {
    for (const name of Object.keys(variables)) delete process.env[name];
  });
  t.teardown(() => server.stop('immediate'));
  t.same(await query(server.url, 'show datestyle'), [{ DateStyle: 'ISO, MDY' }]);
});
