import type { CopySession } from './copy-session.ts';

/**
 * Runs several writes as one statement, so that foreign keys are checked only after all of them.
 */
export async function runAsOneStatement({ client }: CopySession, changes: string[]): Promise<void> {
  await client.query(`with ${changes.map((change, n) => `c${n} as (${change})`).join()} select`);
}
