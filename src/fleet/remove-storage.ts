import pg from 'pg';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { sqlStateOf } from '../postgres/database-errors.ts';
import type { Placement } from '../tenants/records.ts';
import { beginAt, deleteRows } from './move/rows.ts';
import { enterSite, residentOf } from './move/site.ts';
import { withOwner, withServer } from './owner-client.ts';
import type { Runtime } from './runtime.ts';

/**
 * Removes one tenant's rows from a placement, and can be repeated. A schema or database is dropped
 * only if Leasehold created it for that tenant. An unmanaged one is never touched. With `move`,
 * rows go only while that attempt has the resident fenced.
 */
export async function removeStorage(
  runtime: Runtime,
  placement: Placement,
  key: string,
  move: string | null = null,
): Promise<void> {
  if (!placement.managed) return;
  if (placement.created && placement.mode === 'database') {
    const drop = `drop database if exists ${pg.escapeIdentifier(placement.database ?? '')} with (force)`;
    return withServer(runtime, placement, async (client) => void (await client.query(drop)));
  }
  await withCatalog(runtime, placement, (client) => moveOut(client, placement, key, move));
}

/** Like `withOwner`, but skips a database that does not exist or was never prepared. */
export async function withCatalog(
  runtime: Runtime,
  placement: Placement,
  work: (client: OwnerSession) => Promise<void>,
): Promise<void> {
  const catalog = `select where to_regclass('leasehold_catalog.residents') is not null`;
  try {
    await withOwner(runtime, placement, async (client) => {
      if ((await client.query(catalog)).rowCount) await work(client);
    });
  } catch (error) {
    if (sqlStateOf((error as Error).cause) !== '3D000') throw error;
  }
}

/** A failure closes the connection, which rolls back. */
async function moveOut(
  client: OwnerSession,
  placement: Placement,
  key: string,
  move: string | null,
): Promise<void> {
  const { resident, lock } = residentOf(placement, key);
  const { rowCount } = await client.query(
    `update leasehold_catalog.residents set state = 'fenced'
     where ${resident} and ($1::uuid is null or move = $1 and state = 'fenced')`,
    [move],
  );
  if (!rowCount) return;
  // Waits for the transactions that were under way.
  await client.query(`select pg_advisory_xact_lock(${lock})`);
  if (placement.created) {
    await client.query(
      `begin; drop schema if exists ${pg.escapeIdentifier(placement.schema ?? '')} cascade`,
    );
    await client.query('delete from leasehold_catalog.placements where schema = $1', [
      placement.schema,
    ]);
  } else {
    const site = await enterSite(client, placement, key);
    await deleteRows(site, move);
    await beginAt(site, move);
    await client.query(`delete from leasehold_catalog.residents where ${resident}`);
  }
  await client.query(
    `delete from leasehold_catalog.changes c where tenant = $1 and not exists (
       select from leasehold_catalog.residents where tenant = $1 and move = c.move)`,
    [key],
  );
  await client.query('commit');
}
