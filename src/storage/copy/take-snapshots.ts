import type { CopySession } from './copy-session.ts';
import { takenOverError } from './taken-over-error.ts';

/** Begins a read-only snapshot in each session, and throws unless the tenant is active in it. */
export async function takeSnapshots(sessions: CopySession[]): Promise<true> {
  for (const { client, resident } of sessions) {
    await client.query('begin isolation level repeatable read read only');
    // A removal fences or deletes the resident before or together with its rows. So if the resident
    // is active in this snapshot, all of its rows are in the snapshot too.
    const { rowCount } = await client.query(
      `select from leasehold_catalog.residents where ${resident} and state = 'active'`,
    );
    if (!rowCount) throw takenOverError();
  }
  return true;
}
