import type { CopySession } from './copy-session.ts';
import { takenOverError } from './begin-with-resident-lock.ts';

export async function takeSnapshots(sessions: CopySession[]): Promise<true> {
  for (const { client, resident } of sessions) {
    await client.query('begin isolation level repeatable read read only');
    // Rows are removed only behind a fence, so an open resident has all of them.
    const { rowCount } = await client.query(
      `select from leasehold_catalog.residents where ${resident} and state = 'active'`,
    );
    if (!rowCount) throw takenOverError();
  }
  return true;
}
