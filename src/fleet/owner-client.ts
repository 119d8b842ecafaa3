import pg from 'pg';
import type { Placement } from '../tenants/records.ts';
import type { Runtime } from './runtime.ts';

type Work<T> = (client: pg.Client) => Promise<T>;

/** Lends the owner's connection to the placement's database, from the budget. */
export function withOwner<T>(runtime: Runtime, placement: Placement, work: Work<T>): Promise<T> {
  return runtime.servers.withClient(runtime.addresses.ownerEndpoint(placement), work);
}

/** Lends the owner's connection to the database in the server's URL, to create or drop another. */
export function withServer<T>(runtime: Runtime, placement: Placement, work: Work<T>): Promise<T> {
  return withOwner(runtime, { ...placement, database: null }, work);
}

/** Makes unqualified names mean the placement's tables, and shows the owner all their rows. */
export async function enterPlacement(client: pg.ClientBase, { schema }: Placement): Promise<void> {
  await client.query(
    `select set_config('search_path', format('%I, public', $1::text), false),
       set_config('leasehold.maintenance', 'on', false)`,
    [schema],
  );
}

export async function inTransaction<T>(client: pg.ClientBase, work: () => Promise<T>): Promise<T> {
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
