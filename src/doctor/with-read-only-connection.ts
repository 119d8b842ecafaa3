import type { Address } from '../config/settings.ts';
import { isProxied } from '../postgres/detect-proxy.ts';
import { applySettings, BEGIN_OWN, readingSettings } from '../postgres/own-work.ts';
import type { Query } from '../postgres/query.ts';
import type { Runtime } from '../runtime.ts';
import { clearTimeout, setTimeout } from '../timers.ts';

const STATEMENT_TIMEOUT_MS = 30_000;
/** For a server that has stopped answering, and so cannot report its own statement timeout. */
const REPLY_TIMEOUT_MS = 2 * STATEMENT_TIMEOUT_MS;

/** What doctor needs in order to connect. It has these even when no runtime can start. */
export type ConnectServices = Pick<Runtime, 'settings' | 'connector'>;

/** Runs `work` on a new connection, in a read-only transaction, with a timeout on every wait. */
export async function withReadOnlyConnection<T>(
  { settings, connector }: ConnectServices,
  address: Address,
  work: (query: Query, proxied: boolean) => Promise<T>,
): Promise<T> {
  const { connectTimeoutMs } = settings.connections;
  const client = await connector.open(address, 'leasehold-doctor', () => {});
  const withTimeout = async <R>(limitMs: number, pending: Promise<R>): Promise<R> => {
    const giveUp = (): void =>
      void client.connection.stream.destroy(new Error('The server stopped answering.'));
    const timer = setTimeout(giveUp, limitMs);
    return pending.finally(() => clearTimeout(timer));
  };
  try {
    const own = readingSettings('transaction', { statement_timeout: STATEMENT_TIMEOUT_MS });
    const begin = `${BEGIN_OWN} read only; ${applySettings(own, false)}`;
    await withTimeout(connectTimeoutMs, client.query(begin));
    const query = async <Row>(text: string, values?: unknown[]): Promise<Row[]> =>
      (await withTimeout(REPLY_TIMEOUT_MS, client.query(text, values))).rows as Row[];
    const result = await work(query, await isProxied(client, connectTimeoutMs));
    // A pooler closes its server connection if the client disconnects during a transaction.
    await withTimeout(connectTimeoutMs, client.query('rollback'));
    return result;
  } finally {
    await withTimeout(connectTimeoutMs, client.end());
  }
}
