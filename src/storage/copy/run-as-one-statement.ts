import type { CopySession } from './copy-session.ts';

/** Runs the changes as one statement, at whose end alone foreign keys are checked. */
export async function runAsOneStatement({ client }: CopySession, changes: string[]): Promise<void> {
  await client.query(`with ${changes.map((change, n) => `c${n} as (${change})`).join()} select`);
}
