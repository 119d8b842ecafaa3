import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { cp, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { describeChoice } from '../../src/embedded/choose-postgres.ts';
import { startPostgres } from '../../src/embedded/start-postgres.ts';

// tap runs teardowns last in, first out, so whatever a test opens after calling one of these
// helpers is closed before the helper cleans up.

/** Trades durability for speed. Replication needs no setting, because the defaults allow it. */
export const TEST_SETTINGS = {
  fsync: 'off',
  full_page_writes: 'off',
  max_connections: 500,
};

/** Runs one query on a connection of its own, and gives the rows of its last statement. */
export async function query(url, text, values?) {
  const client = new pg.Client(url);
  // A server that a test stops must fail the query, not the process.
  client.on('error', () => {});
  await client.connect();
  try {
    return [await client.query(text, values)].flat().at(-1).rows;
  } finally {
    await client.end();
  }
}

/** Opens a session that stays open until the test ends, and that the server may end sooner. */
export async function connectTo(t, url) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  t.teardown(() => client.end());
  return client;
}

/** The same URL with other parts, such as `{ username, password }` or `{ port }`. */
export const withParts = (url, parts) => Object.assign(new URL(url), parts).href;

const sqlOn = (url) => (text, values?, database?) =>
  query(database ? withParts(url, { pathname: encodeURIComponent(database) }) : url, text, values);

let started;

/** The superuser URL of the run's cluster. A test file run alone starts its own. */
export async function sharedClusterUrl() {
  if (process.env.LEASEHOLD_TEST_URL) return process.env.LEASEHOLD_TEST_URL;
  started ??= startPostgres({ settings: TEST_SETTINGS }).then((server) => {
    process.once('beforeExit', () => server.stop('immediate'));
    return server;
  });
  return (await started).url;
}

/** A new database and its owner, who has the rights that a managed service gives. */
export async function testDatabase(t) {
  const clusterUrl = await sharedClusterUrl();
  const database = await createDatabase(clusterUrl);
  t.teardown(() => dropOwner(clusterUrl, database.owner));
  return database;
}

async function createDatabase(clusterUrl) {
  const owner = `test_${randomBytes(6).toString('hex')}`;
  const password = randomBytes(12).toString('hex');
  await query(clusterUrl, `create role ${owner} login createdb createrole password '${password}'`);
  await query(clusterUrl, `create database ${owner} owner ${owner}`);
  const superuserUrl = withParts(clusterUrl, { pathname: owner });
  const url = withParts(superuserUrl, { username: owner, password });
  return { url, superuserUrl, owner, database: owner, sql: sqlOn(superuserUrl) };
}

// From PostgreSQL 16 on, a role's creator is a member of it with the admin option. On 15 the only
// trace is a grant on one of the owner's databases.
const ROLES_MADE_BY = `
  select rolname from pg_roles where oid in (
    select roleid from pg_auth_members where member = $1::regrole and admin_option
    union
    select s.refobjid from pg_shdepend s
    join pg_database d on d.oid in (s.dbid, case when s.dbid = 0 then s.objid end)
    where d.datdba = $1::regrole and pg_get_userbyid(s.refobjid) like 'leasehold\\_%')`;

async function dropOwner(clusterUrl, owner) {
  const sql = sqlOn(clusterUrl);
  const roles = (await sql(ROLES_MADE_BY, [owner])).map((row) => row.rolname);
  const databases = await sql(
    'select datname from pg_database where pg_get_userbyid(datdba) = any($1)',
    [[owner, ...roles]],
  );
  for (const { datname } of databases) {
    const name = pg.escapeIdentifier(datname);
    await sql(`alter database ${name} is_template false`).catch(() => {});
    await sql(`drop database if exists ${name} with (force)`);
  }
  for (const role of [...roles, owner]) {
    await sql(`drop role if exists ${pg.escapeIdentifier(role)}`).catch((error) => {
      // The role has rights in another owner's database, which is dropped later.
      if (error.code !== '2BP01') throw error;
    });
  }
}

/**
 * Fills a folder with a new, stopped cluster, and says which PostgreSQL made it. .ci/run reads that
 * line.
 */
export async function initializeCluster(dataDir) {
  const server = await startPostgres({ dataDir, settings: TEST_SETTINGS });
  await server.stop();
  console.error(`Using ${describeChoice(server.choice)}`);
}

/**
 * A private cluster, for tests that stop a server, need TLS or need a second one. With `tls` its
 * certificate names `localhost` and 127.0.0.1 and is signed by `caPem`; `tls: 'required'` also
 * refuses plain connections, and `url` then carries `sslmode=no-verify`.
 */
export async function ownCluster(t, { settings = {}, tls = false } = {}) {
  const template = process.env.LEASEHOLD_TEST_TEMPLATE;
  let caPem;
  const cluster = await runCluster(t, { ...settings, ssl: Boolean(tls) }, async (dataDir) => {
    if (template) await cp(template, dataDir, { recursive: true });
    else await copyNewCluster(dataDir);
    if (tls) caPem = await enableTls(join(dataDir, 'cluster'), tls === 'required');
  });
  const url = tls === 'required' ? `${cluster.url}?sslmode=no-verify` : cluster.url;
  // The databases go with the cluster, which may well be stopped when the test ends.
  return { ...cluster, url, sql: sqlOn(url), caPem, testDatabase: () => createDatabase(url) };
}

/**
 * A streaming replica of a cluster from `ownCluster`. The fallback package has no pg_basebackup,
 * so the primary is stopped for the copy: make the replica before connecting the code under test.
 */
export async function replicaOf(t, primary, { settings = {} } = {}) {
  const standby = {
    ...primary.settings,
    primary_conninfo: withParts(primary.url, { search: '' }),
    wal_retrieve_retry_interval: '100ms',
    ...settings,
  };
  const replica = await runCluster(t, standby, async (dataDir) => {
    await primary.stop();
    await cp(primary.dataDir, dataDir, { recursive: true });
    await primary.start();
    await writeFile(join(dataDir, 'cluster', 'standby.signal'), '');
  });
  const url = withParts(primary.url, { port: replica.port });
  return { ...replica, url, sql: sqlOn(url) };
}

async function runCluster(t, overrides, fill) {
  // wal_keep_size keeps enough WAL for a stopped replica to catch up.
  const settings = { ...TEST_SETTINGS, wal_keep_size: '256MB', ...overrides };
  const dataDir = await mkdtemp(join(tmpdir(), 'leasehold-cluster-'));
  let server;
  let running = false;
  const stop = async (mode?) => {
    running = false;
    await server?.stop(mode);
  };
  const start = async () => {
    if (!running) server = await startPostgres({ dataDir, port: server?.port, settings });
    running = true;
  };
  t.teardown(async () => {
    await stop('immediate');
    await rm(dataDir, { recursive: true, force: true });
  });
  await fill(dataDir);
  await start();
  const restart = (mode?) => stop(mode).then(start);
  return { url: server.url, port: server.port, dataDir, settings, stop, start, restart };
}

// The cluster is a copy, so that the test's user owns its files until the first start changes the
// owner.
async function copyNewCluster(dataDir) {
  const template = await mkdtemp(join(tmpdir(), 'leasehold-template-'));
  try {
    await initializeCluster(template);
    await cp(template, dataDir, { recursive: true });
  } finally {
    await rm(template, { recursive: true, force: true });
  }
}

async function enableTls(folder, required) {
  const certify = (name, ...args) => {
    const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2';
    const files = ['-keyout', `${name}.key`, '-out', `${name}.crt`];
    execFileSync('openssl', [...request.split(' '), ...files, ...args], {
      cwd: folder,
      stdio: 'pipe',
    });
  };
  certify('ca', '-subj', '/CN=Leasehold test CA');
  certify(
    'server',
    ...['-subj', '/CN=localhost', '-CA', 'ca.crt', '-CAkey', 'ca.key'],
    ...['-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1'],
    ...['-addext', 'basicConstraints=CA:FALSE'],
  );
  if (required) {
    const rules = join(folder, 'pg_hba.conf');
    await writeFile(rules, (await readFile(rules, 'utf8')).replace(/^host\b/gm, 'hostssl'));
  }
  return readFile(join(folder, 'ca.crt'), 'utf8');
}
