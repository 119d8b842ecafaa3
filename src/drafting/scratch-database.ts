import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { dropDatabase } from '../postgres/drop-database.ts';
import { OwnerSession } from '../postgres/owner-session.ts';
import { startPostgres } from '../embedded/start-postgres.ts';

export interface ScratchOptions {
  /**
   * A server for the throw-away database, with a login that may create databases and roles. Use it
   * for an extension that the embedded PostgreSQL lacks. Default: an embedded one is started.
   */
  url?: string | undefined;
}

/** An empty database, and a role that stands in for the restricted login. */
export interface Scratch {
  client: pg.Client;
  login: string;
}

/** Lends a new database, and drops it afterwards. */
export async function withScratchDatabase<T>(
  serverUrl: string,
  work: (scratch: Scratch) => Promise<T>,
): Promise<T> {
  const name = `leasehold_draft_${randomBytes(6).toString('hex')}`;
  const url = Object.assign(new URL(serverUrl), { pathname: name }).href;
  return withClient(serverUrl, async (server) => {
    try {
      await server.query(`create role ${name}`);
      await server.query(`create database ${name} template template0`);
      return await withClient(url, (client) => work({ client, login: name }));
    } finally {
      await dropDatabase(new OwnerSession(server), name);
      await server.query(`drop role if exists ${name}`);
    }
  });
}

/** Lends the URL of the given server, or of an embedded one. */
export async function withScratchServer<T>(
  { url }: ScratchOptions,
  work: (url: string) => Promise<T>,
): Promise<T> {
  if (url && /^postgres(ql)?:/.test(url) && URL.canParse(url)) return work(url);
  if (url) throw new Error('The server must be given as a postgres:// URL.');
  const server = await startPostgres({ settings: { fsync: 'off' } });
  try {
    return await work(server.url);
  } finally {
    await server.stop('immediate');
  }
}

async function withClient<T>(url: string, work: (client: pg.Client) => Promise<T>): Promise<T> {
  const client = new pg.Client({ connectionString: url, connectionTimeoutMillis: 30_000 });
  // The query that is running fails with the same error.
  client.on('error', () => {});
  try {
    await client.connect();
    return await work(client);
  } finally {
    await client.end();
  }
}
