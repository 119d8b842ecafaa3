import type pg from 'pg';
import type { Address } from '../config/settings.ts';
import { isProxied } from '../postgres/detect-proxy.ts';
import { applySettings, BEGIN_OWN, readingSettings } from '../postgres/own-work.ts';
import { INSPECT_SESSION, PrimarySearch, type ServerSession } from '../postgres/primary-search.ts';
import { queryOne, type Query } from '../postgres/query.ts';
import type { Runtime } from '../runtime.ts';
import { clearTimeout, setTimeout } from '../timers.ts';

const STATEMENT_TIMEOUT_MS = 30_000;
/** For a server that has stopped answering, and so cannot report its own statement timeout. */
const REPLY_TIMEOUT_MS = 2 * STATEMENT_TIMEOUT_MS;

/** What doctor needs in order to connect. It has these even when no runtime can start. */
export type ConnectServices = Pick<Runtime, 'settings' | 'connector'>;

/**
 * Runs `work` on a new connection, in a read-only transaction, with a timeout on every wait.
 *
 * After a failover, a pooler may still have connections to the old primary. Those are closed and
 * not used, unless `isReplica` says that the server is meant to be read-only.
 */
export async function withReadOnlyConnection<T>(
  { settings, connector }: ConnectServices,
  address: Address,
  work: (query: Query, proxied: boolean) => Promise<T>,
  { isReplica = false } = {},
): Promise<T> {
  const { connectTimeoutMs } = settings.connections;
  const own = readingSettings('transaction', { statement_timeout: STATEMENT_TIMEOUT_MS });
  const begin = `${BEGIN_OWN} read only; ${applySettings(own, false)}`;
  const search = new PrimarySearch();
  while (true) {
    const client = await connector.open(address, 'leasehold-doctor', () => {});
    const query = async <Row>(text: string, values?: unknown[]): Promise<Row[]> =>
      (await withTimeout(client, REPLY_TIMEOUT_MS, client.query(text, values))).rows as Row[];
    try {
      await withTimeout(client, connectTimeoutMs, client.query(begin));
      const proxied = await isProxied(client, connectTimeoutMs);
      // A pooler closes its server connection if the client disconnects during a transaction.
      if (proxied && !isReplica && (await mayBeOldPrimary(query, search))) continue;
      const result = await work(query, proxied);
      await withTimeout(client, connectTimeoutMs, client.query('rollback'));
      return result;
    } finally {
      await withTimeout(client, connectTimeoutMs, client.end());
    }
  }
}

async function mayBeOldPrimary(query: Query, search: PrimarySearch): Promise<boolean> {
  const session = await queryOne<ServerSession>(query, INSPECT_SESSION);
  if (!session.readOnly) return false;
  search.record(session);
  return !search.ended;
}

function withTimeout<T>(client: pg.Client, limitMs: number, pending: Promise<T>): Promise<T> {
  const giveUp = (): void =>
    void client.connection.stream.destroy(new Error('The server stopped answering.'));
  const timer = setTimeout(giveUp, limitMs);
  return pending.finally(() => clearTimeout(timer));
}
