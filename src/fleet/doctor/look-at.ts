import { isDeepStrictEqual } from 'node:util';
import pg from 'pg';
import type { Address, Settings } from '../../config/settings.ts';
import { messageOf } from '../../errors.ts';
import { isMissingDatabase } from '../../postgres/database-errors.ts';
import { isProxied } from '../../postgres/detect-proxy.ts';
import { WITHOUT_JIT } from '../../postgres/isolation-faults.ts';
import { openClient } from '../../postgres/open-client.ts';

const QUERY_TIMEOUT_MS = 30_000;

export type Read = <Row>(text: string, values?: unknown[]) => Promise<Row[]>;

/** Tells servers apart, whatever names they are reached by. */
export const SERVER_IDENTITY = `extract(epoch from pg_postmaster_start_time())::text`;

/** Whether the server did not answer in time. */
export const isSilence = (error: unknown): boolean =>
  !(error instanceof pg.DatabaseError) &&
  /timeout|ETIMEDOUT|stopped answering/.test(messageOf(error));

type Work<T> = (read: Read, proxied: boolean) => Promise<T>;

/**
 * Lends a connection of its own, in a transaction that cannot write, with a limit on every wait.
 * If the database is dropped meanwhile, the error is that of a database that does not exist.
 */
export async function lookAt<T>(settings: Settings, address: Address, work: Work<T>): Promise<T> {
  try {
    return await withReadOnlySession(settings, address, work);
  } catch (error) {
    if (isSilence(error) || isMissingDatabase(error)) throw error;
    // A session whose database is dropped fails in several ways. A new one gets the plain reason.
    await withReadOnlySession(settings, address, async () => {}).catch((again: unknown) => {
      if (isMissingDatabase(again)) throw again;
    });
    throw error;
  }
}

async function withReadOnlySession<T>(
  { connections: { connectTimeoutMs } }: Settings,
  address: Address,
  work: Work<T>,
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

/**
 * Gives the rows that two runs of a catalog query both return. Functions such as `pg_get_expr` see
 * a newer catalog than their query, so a table that is dropped during one run looks damaged in it.
 */
export async function readConfirmed<Row>(
  read: Read,
  text: string,
  values: unknown[],
): Promise<Row[]> {
  const first = await read<Row>(text, values);
  if (first.length === 0) return first;
  const second = await read<Row>(text, values);
  return second.filter((row) => first.some((other) => isDeepStrictEqual(row, other)));
}

export async function readOne<Row>(read: Read, text: string, values?: unknown[]): Promise<Row> {
  return (await read<Row>(text, values))[0] as Row;
}
