import type { OwnerSession } from '../postgres/owner-session.ts';

/** Else a killed instance's statement would run on, with its locks. Windows lacks the setting. */
export async function cancelOnDisconnect(client: OwnerSession): Promise<void> {
  await client.query('set client_connection_check_interval = 1000').catch(() => {});
}
