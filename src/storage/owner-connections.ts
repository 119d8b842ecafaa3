import { setTimeout as sleep } from 'node:timers/promises';
import { isMissingDatabase } from '../postgres/database-errors.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { LeaseholdError } from '../errors.ts';
import type { Placement } from '../registry/records.ts';
import type { Runtime } from '../runtime.ts';

type Work<T> = (client: OwnerSession) => Promise<T>;

/** How long to go on asking a full budget, when somebody waits for the answer and when not. */
const ACTION_PATIENCE_MS = 30_000;
const OPERATION_PATIENCE_MS = 10 * 60_000;
const RETRY_MS = 50;

/** Lends the owner's connection to the placement's database, from the budget. */
export async function withOwner<T>(
  runtime: Runtime,
  placement: Placement,
  work: Work<T>,
): Promise<T> {
  const { servers, addresses, signal } = runtime;
  const deadline = Date.now() + (signal ? OPERATION_PATIENCE_MS : ACTION_PATIENCE_MS);
  let began = false;
  const abortable: Work<T> = async (client) => {
    began = true;
    signal?.throwIfAborted();
    const cut = (): void => client.destroy();
    signal?.addEventListener('abort', cut);
    return work(client).finally(() => signal?.removeEventListener('abort', cut));
  };
  for (; ; await sleep(RETRY_MS, undefined, { signal })) {
    try {
      return await servers.withClient(addresses.ownerEndpoint(placement), abortable);
    } catch (error) {
      if (began || !isBudgetFull(runtime, error) || Date.now() > deadline) throw error;
    }
  }
}

/** Whether asking for a connection again may help. */
export const isBudgetFull = ({ closed }: Runtime, error: unknown): boolean =>
  !closed.aborted &&
  error instanceof LeaseholdError &&
  (error.code === 'TENANT_BUSY' || error.code === 'POOL_EXHAUSTED');

/** Lends the owner's connection to the database in the server's URL, to create or drop another. */
export function withServer<T>(runtime: Runtime, placement: Placement, work: Work<T>): Promise<T> {
  return withOwner(runtime, { ...placement, database: null }, work);
}

/** Like `withOwner`, but gives undefined for a database that does not exist. */
export async function withExistingDatabase<T>(
  runtime: Runtime,
  placement: Placement,
  work: Work<T>,
): Promise<T | undefined> {
  const { server, database } = placement;
  // A pooler lets a client wait for a database that is gone, so the server is asked first.
  if (server !== null && database !== null) {
    const found = await withServer(runtime, placement, (client) =>
      client.query('select from pg_database where datname = $1', [database]),
    );
    if (!found.rowCount) return undefined;
  }
  try {
    return await withOwner(runtime, placement, work);
  } catch (error) {
    if (!isMissingDatabase(error)) throw error;
    return undefined;
  }
}

/** Else a killed instance's statement would run on, with its locks. Windows lacks the setting. */
export async function endWithClient(client: OwnerSession): Promise<void> {
  await client.query('set client_connection_check_interval = 1000').catch(() => {});
}

export async function inTransaction<T>(client: OwnerSession, work: () => Promise<T>): Promise<T> {
  await client.query('begin');
  try {
    const result = await work();
    const { command } = await client.query('commit');
    if (command !== 'COMMIT') throw new Error('A statement failed, and its error was swallowed.');
    return result;
  } catch (error) {
    await client.query('rollback').catch(() => {});
    throw error;
  }
}
