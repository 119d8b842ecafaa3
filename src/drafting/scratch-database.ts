import { randomBytes } from 'node:crypto';
import type pg from 'pg';
import { dropDatabase } from '../postgres/drop-database.ts';
import { OwnerSession } from '../postgres/owner-session.ts';
import { startTemporaryPostgres } from '../embedded/start-temporary-postgres.ts';
import { withClient } from './with-client.ts';

export interface ScratchOptions {
  /**
   * A server for the throw-away database, with a login that may create databases and roles. Use it
   * for an extension that the local PostgreSQL lacks. Default: a temporary server is started.
   */
  url?: string | undefined;
}

/** An empty database, and a role that stands in for the restricted login. */
export interface ScratchDatabase {
  client: pg.Client;
  login: string;
}

/** Runs `work` on a new database, and drops the database afterwards. */
export async function withScratchDatabase<T>(
  serverUrl: string,
  work: (scratch: ScratchDatabase) => Promise<T>,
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

/** Runs `work` with the URL of the given server, or else of a temporary server. */
export async function withScratchServer<T>(
  { url }: ScratchOptions,
  work: (url: string) => Promise<T>,
): Promise<T> {
  if (url && /^postgres(ql)?:/.test(url) && URL.canParse(url)) return work(url);
  if (url) throw new Error('The server must be given as a postgres:// URL.');
  const server = await startTemporaryPostgres();
  try {
    return await work(server.url);
  } finally {
    await server.stop('immediate');
  }
}
