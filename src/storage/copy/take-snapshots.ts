import type { CopySession } from './copy-session.ts';
import { takenOverError } from './begin-with-resident-lock.ts';

/** Begins a read-only snapshot in each session, and throws unless the tenant is active in it. */
export async function takeSnapshots(sessions: CopySession[]): Promise<true> {
  for (const { client, resident } of sessions) {
    await client.query('begin isolation level repeatable read read only');
    // A removal fences or deletes the resident no later than its rows, so an active one has them all.
    const { rowCount } = await client.query(
      `select from leasehold_catalog.residents where ${resident} and state = 'active'`,
    );
    if (!rowCount) throw takenOverError();
  }
  return true;
}
