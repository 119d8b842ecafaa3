import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type pg from 'pg';
import { settlesWithin } from '../scheduling/settles-within.ts';

const NOTIFICATION_WAIT_MS = 500;

async function backendPid(client: pg.Client): Promise<number | undefined> {
  const { rows } = await client.query<{ pid: number }>('select pg_catalog.pg_backend_pid() as pid');
  return rows[0]?.pid;
}

/**
 * Whether the client is connected through a pooler or another proxy. A proxy makes up the process
 * id that it sends at login, so that id differs from `pg_backend_pid()`. No answer within `waitMs`
 * also counts as a proxy, because a pooler with a full pool makes the query wait.
 */
export async function isProxied(client: pg.Client, waitMs: number): Promise<boolean> {
  const backend = backendPid(client);
  if (!(await settlesWithin(waitMs, backend))) return true;
  return (await backend) !== (client as pg.Client & { processID: number }).processID;
}

/**
 * Whether the client keeps the same server session between transactions. Behind a proxy, the only
 * accepted proof is that a notification reaches the client while it is idle. If the probe does not
 * finish within `waitMs`, the answer is false.
 */
export async function keepsSession(
  client: pg.Client,
  connectAnother: () => Promise<pg.Client>,
  waitMs: number,
): Promise<boolean> {
  if (!(await isProxied(client, waitMs))) return true;
  const other = await connectAnother();
  const probe = async (): Promise<boolean> => {
    // Most transaction poolers are detected by these process ids. Returning here avoids leaving a
    // LISTEN on one of their server connections.
    const own = await backendPid(client);
    if (own === (await backendPid(other)) || own !== (await backendPid(client))) return false;
    const channel = `leasehold_${randomUUID().replaceAll('-', '')}`;
    await client.query(`listen ${channel}`);
    const notified = once(client, 'notification');
    await other.query(`notify ${channel}`);
    const arrived = await settlesWithin(NOTIFICATION_WAIT_MS, notified);
    await client.query(`unlisten ${channel}`);
    return arrived;
  };
  try {
    const answer = probe();
    return (await settlesWithin(waitMs, answer)) && (await answer);
  } finally {
    other.connection.stream.destroy();
  }
}
