import type { OwnerSession } from './owner-session.ts';

const CHECK_INTERVAL_MS = 1000;

/**
 * Makes the server cancel a statement whose client has gone. Otherwise the statement of a killed
 * instance would run on and keep its locks. Errors are ignored, as Windows lacks the setting.
 */
export async function cancelOnDisconnect(client: OwnerSession): Promise<void> {
  await client.query(`set client_connection_check_interval = ${CHECK_INTERVAL_MS}`).catch(() => {});
}
