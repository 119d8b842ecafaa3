import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { withClient } from '../drafting/with-client.ts';
import { startTemporaryPostgres } from '../embedded/start-temporary-postgres.ts';
import { createdByDeployment } from '../registry/created-by-deployment.ts';

/** Short enough that a test runner reports the connection's error, and not its own timeout. */
const CONNECT_TIMEOUT_MS = 10_000;

const withServerClient: typeof withClient = (url, work) =>
  withClient(url, work, CONNECT_TIMEOUT_MS);

export interface ThrowawayDatabase {
  url: string;
  /** Drops the database, and the other databases and logins that Leasehold created from it. */
  drop(): Promise<void>;
}

/** Creates an empty database on the server of `serverUrl`, or else on a new temporary server. */
export async function throwawayDatabase(serverUrl?: string): Promise<ThrowawayDatabase> {
  if (!serverUrl) {
    const server = await startTemporaryPostgres();
    return { url: server.url, drop: () => server.stop('immediate') };
  }
  const parsed = URL.parse(serverUrl);
  if (!parsed || !/^postgres(ql)?:$/.test(parsed.protocol) || parsed.searchParams.has('dbname')) {
    throw new Error('databaseUrl must have the form postgres://user:password@host/database.');
  }
  const name = `leasehold_test_${randomBytes(8).toString('hex')}`;
  const url = Object.assign(parsed, { pathname: name }).href;
  await withServerClient(serverUrl, (client) => client.query(`create database ${name}`));

  async function drop(): Promise<void> {
    const { databases, logins } = await withServerClient(url, createdByLeasehold);
    await withServerClient(serverUrl as string, async (client) => {
      for (const database of [...databases, name]) {
        await client.query(`drop database if exists ${pg.escapeIdentifier(database)}`);
      }
      for (const login of logins) await client.query(`drop role ${pg.escapeIdentifier(login)}`);
    });
  }
  return { url, drop };
}

const createdByLeasehold = (client: pg.Client): ReturnType<typeof createdByDeployment> =>
  createdByDeployment(async <Row>(text: string) => (await client.query(text)).rows as Row[]);
