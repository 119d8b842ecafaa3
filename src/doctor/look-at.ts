import type { Address, Settings } from '../config/settings.ts';
import { isProxied } from '../postgres/detect-proxy.ts';
import { openClient } from '../postgres/open-client.ts';
import type { Query } from '../postgres/query.ts';
import { WITHOUT_JIT } from '../serving/isolation/isolation-faults.ts';

const QUERY_TIMEOUT_MS = 30_000;

/** Runs `work` on a new connection, in a read-only transaction, with a timeout on every wait. */
export async function lookAt<T>(
  { connections: { connectTimeoutMs } }: Settings,
  address: Address,
  work: (read: Query, proxied: boolean) => Promise<T>,
): Promise<T> {
  const options = { applicationName: 'leasehold-doctor', connectTimeoutMs };
  const client = await openClient(address, options, () => {});
  const within = async <R>(limitMs: number, pending: Promise<R>): Promise<R> => {
    const giveUp = (): void =>
      void client.connection.stream.destroy(new Error('The server stopped answering.'));
    const timer = setTimeout(giveUp, limitMs);
    return pending.finally(() => clearTimeout(timer));
  };
  try {
    const begin = `begin isolation level read committed read only; ${WITHOUT_JIT};
      set local statement_timeout = ${QUERY_TIMEOUT_MS}`;
    await within(connectTimeoutMs, client.query(begin));
    const read = async <Row>(text: string, values?: unknown[]): Promise<Row[]> =>
      (await within(2 * QUERY_TIMEOUT_MS, client.query(text, values))).rows as Row[];
    const result = await work(read, await isProxied(client, connectTimeoutMs));
    // A pooler would otherwise close its server connection.
    await within(connectTimeoutMs, client.query('rollback'));
    return result;
  } finally {
    await within(connectTimeoutMs, client.end());
  }
}
