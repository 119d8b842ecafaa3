import pg from 'pg';
import { sqlStateOf } from '../postgres/database-errors.ts';
import type { Placement } from '../tenants/records.ts';
import { enterPlacement, inTransaction, withOwner, withServer } from './owner-client.ts';
import type { Runtime } from './runtime.ts';

/**
 * Removes one tenant's rows from a placement, and can be repeated. A schema or database is dropped
 * only if Leasehold created it for that tenant. An unmanaged one is never touched.
 */
export async function removeStorage(
  runtime: Runtime,
  placement: Placement,
  key: string,
): Promise<void> {
  if (!placement.managed) return;
  if (placement.created && placement.mode === 'database') {
    const drop = `drop database if exists ${pg.escapeIdentifier(placement.database ?? '')} with (force)`;
    return withServer(runtime, placement, async (client) => void (await client.query(drop)));
  }
  try {
    await withOwner(runtime, placement, (client) => moveOut(client, placement, key));
  } catch (error) {
    // A database that does not exist holds nothing to remove.
    if (sqlStateOf((error as Error).cause) !== '3D000') throw error;
  }
}

/**
 * Refuses the resident's new transactions, and waits for those under way. Returns false if the
 * tenant does not live there. The client must not be in a transaction.
 */
export async function fence(
  client: pg.ClientBase,
  { schema }: Placement,
  key: string,
): Promise<boolean> {
  const { rowCount } = await client.query(
    `update leasehold_catalog.residents set state = 'fenced' where tenant = $1 and schema = $2`,
    [key, schema],
  );
  if (rowCount)
    await client.query('select pg_advisory_xact_lock(uuid_hash_extended($1, 0))', [key]);
  return !!rowCount;
}

async function moveOut(client: pg.ClientBase, placement: Placement, key: string): Promise<void> {
  const { schema, created } = placement;
  const catalog = await client.query(
    `select where to_regclass('leasehold_catalog.residents') is not null`,
  );
  if (!catalog.rowCount || !(await fence(client, placement, key))) return;
  await enterPlacement(client, placement);
  await inTransaction(client, async () => {
    if (created) {
      await client.query(`drop schema if exists ${pg.escapeIdentifier(schema ?? '')} cascade`);
      await client.query('delete from leasehold_catalog.placements where schema = $1', [schema]);
      return;
    }
    const { rows } = await client.query<{ name: string }>(
      `select c.oid::regclass::text as name from pg_policy join pg_class c on c.oid = polrelid
       where polname = 'leasehold_tenant' and not relispartition
         and relnamespace = (select oid from pg_namespace where nspname = $1)`,
      [schema],
    );
    // Foreign keys are checked at the end of a statement, so in one statement order does not matter.
    const deletes = rows.map(
      ({ name }, n) => `t${n} as (delete from ${name} where tenant_id = $1)`,
    );
    if (deletes.length > 0) await client.query(`with ${deletes.join(', ')} select`, [key]);
    await client.query(
      'delete from leasehold_catalog.residents where tenant = $1 and schema = $2',
      [key, schema],
    );
  });
}
