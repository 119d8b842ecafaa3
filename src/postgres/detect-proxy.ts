import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type pg from 'pg';
import { settlesWithin } from '../scheduling/settles-within.ts';

const NOTIFICATION_WAIT_MS = 500;

async function backendOf(client: pg.Client): Promise<number | undefined> {
  const { rows } = await client.query<{ pid: number }>('select pg_catalog.pg_backend_pid() as pid');
  return rows[0]?.pid;
}

/**
 * Whether a pooler or another proxy stands between the client and PostgreSQL. A proxy greets its
 * clients with a process id of its own. One whose pool is full does not answer in time.
 */
export async function isProxied(client: pg.Client, waitMs: number): Promise<boolean> {
  const backend = backendOf(client);
  if (!(await settlesWithin(waitMs, backend))) return true;
  return (await backend) !== (client as pg.Client & { processID: number }).processID;
}

/**
 * Whether the client has one session to itself between transactions. Behind a proxy, only a
 * notification that reaches the idle client counts as proof. In doubt the answer is no.
 */
export async function keepsSession(
  client: pg.Client,
  connectAnother: () => Promise<pg.Client>,
  waitMs: number,
): Promise<boolean> {
  if (!(await isProxied(client, waitMs))) return true;
  const other = await connectAnother();
  const probe = async (): Promise<boolean> => {
    // Most poolers give themselves away here, and are spared a LISTEN that stays in their pool.
    const own = await backendOf(client);
    if (own === (await backendOf(other)) || own !== (await backendOf(client))) return false;
    const channel = `leasehold_${randomUUID().replaceAll('-', '')}`;
    await client.query(`listen ${channel}`);
    const heard = once(client, 'notification');
    await other.query(`notify ${channel}`);
    const arrived = await settlesWithin(NOTIFICATION_WAIT_MS, heard);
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
