import type { OwnerSession } from './owner-session.ts';

/** Runs `work` in a transaction, which commits if it resolves and rolls back if it throws. */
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
