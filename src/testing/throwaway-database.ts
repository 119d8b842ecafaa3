import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { startPostgres } from '../embedded/start-postgres.ts';
import { createdByDeployment } from '../registry/deployment.ts';

export interface ThrowawayDatabase {
  url: string;
  /** Removes it, with the databases and logins that Leasehold made for it. */
  drop(): Promise<void>;
}

/** An empty database: on the server of `serverUrl`, or else on an embedded one of its own. */
export async function throwawayDatabase(serverUrl?: string): Promise<ThrowawayDatabase> {
  if (!serverUrl) {
    const server = await startPostgres({ settings: { fsync: 'off', full_page_writes: 'off' } });
    return { url: server.url, drop: () => server.stop('immediate') };
  }
  const parsed = URL.parse(serverUrl);
  if (!parsed || !/^postgres(ql)?:$/.test(parsed.protocol) || parsed.searchParams.has('dbname')) {
    throw new Error('databaseUrl must have the form postgres://user:password@host/database.');
  }
  const name = `leasehold_test_${randomBytes(8).toString('hex')}`;
  const url = Object.assign(parsed, { pathname: name }).href;
  await connected(serverUrl, (client) => client.query(`create database ${name}`));

  async function drop(): Promise<void> {
    const { databases, logins } = await connected(url, madeByLeasehold);
    await connected(serverUrl as string, async (client) => {
      for (const database of [...databases, name]) {
        await client.query(`drop database if exists ${pg.escapeIdentifier(database)}`);
      }
      for (const login of logins) await client.query(`drop role ${pg.escapeIdentifier(login)}`);
    });
  }
  return { url, drop };
}

const madeByLeasehold = (client: pg.Client): ReturnType<typeof createdByDeployment> =>
  createdByDeployment(async <Row>(text: string) => (await client.query(text)).rows as Row[]);

async function connected<T>(url: string, work: (client: pg.Client) => Promise<T>): Promise<T> {
  const client = new pg.Client({ connectionString: url, connectionTimeoutMillis: 10_000 });
  // The query fails too, and that is the error to report.
  client.on('error', () => {});
  await client.connect();
  try {
    return await work(client);
  } finally {
    await client.end();
  }
}
