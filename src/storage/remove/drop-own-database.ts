import { LeaseholdError } from '../../errors.ts';
import { formatList } from '../../format-list.ts';
import { dropDatabase, MAY_END_SESSIONS } from '../../postgres/drop-database.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement } from '../../registry/records.ts';
import { retry } from '../../scheduling/retry.ts';
import type { OwnerConnections } from '../owner-connections.ts';

const FOREIGN_SESSIONS = `
  select format('process %s of %I', pid, rolname) as name from pg_stat_activity join pg_roles r on r.oid = usesysid
  where datname = $1 and not ${MAY_END_SESSIONS}`;

const SESSIONS_WAIT_MS = 5000;

class SessionsError extends LeaseholdError {}

/**
 * Waits for sessions that the owner may not end, such as a pooler's password lookup. Throws if they
 * stay.
 */
export async function awaitForeignSessions(
  owner: OwnerConnections,
  client: OwnerSession,
  { database }: Placement,
): Promise<void> {
  const when = (error: unknown): boolean => error instanceof SessionsError;
  await retry({ forMs: SESSIONS_WAIT_MS, when, signal: owner.signal }, async () => {
    // Within a transaction, PostgreSQL would show the same sessions each time.
    await client.query('select pg_stat_clear_snapshot()');
    const { rows } = await client.query<{ name: string }>(FOREIGN_SESSIONS, [database]);
    if (rows.length === 0) return;
    const message = `The database ${database} cannot be dropped while these sessions are open in it: ${formatList(rows.map(({ name }) => name))}. End them, and try again.`;
    throw new SessionsError('CONFLICT', message);
  });
}

export async function dropOwnDatabase(
  owner: OwnerConnections,
  placement: Placement,
): Promise<void> {
  await owner.withServer(placement, async (client) => {
    await awaitForeignSessions(owner, client, placement);
    await dropDatabase(client, placement.database ?? '');
  });
}
