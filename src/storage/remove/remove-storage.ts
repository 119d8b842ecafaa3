import pg from 'pg';
import { messageOf } from '../../errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement } from '../../registry/records.ts';
import { residentSql } from '../catalog/resident-sql.ts';
import { residentIn } from '../catalog/residents.ts';
import { upgradeCatalog } from '../catalog/upgrade-catalog.ts';
import { openCopySession } from '../copy/copy-session.ts';
import { deleteRows } from '../copy/delete-rows.ts';
import { objectsIn } from '../search-path.ts';
import type { StorageServices } from '../services.ts';
import { awaitForeignSessions, dropOwnDatabase } from './drop-own-database.ts';
import { checkNoOutsideDependents } from './outside-dependents.ts';
import {
  allowsRemoval,
  fenceIfRemovable,
  lockIfRemovable,
  type RemovalReason,
} from './removal-reason.ts';

const HAS_TABLES = `
  select from pg_class c join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p', 'm', 'f') and nspname !~ '^(pg_|information_schema$|leasehold_catalog$)'
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
  limit 1`;

const LOCK_TABLES = `
  select format('lock table %s', string_agg(objid::regclass::text, ', ')) as sql from (${objectsIn('$1::text')}) o
  where classid = 'pg_class'::regclass and exists (
    select from pg_class where oid = objid and relkind in ('r', 'p') and pg_has_role(relowner, 'usage'))
  having count(*) > 0`;

/**
 * Removes one tenant's rows from a placement, and can be repeated. A schema or database is dropped
 * only if Leasehold created it for that tenant. An unmanaged one is never touched. Returns false,
 * with nothing removed, if the storage does not bear the reason out.
 */
export async function removeStorage(
  services: Pick<StorageServices, 'owner' | 'log'>,
  placement: Placement,
  key: string,
  removal: RemovalReason,
): Promise<boolean> {
  if (!placement.managed) return true;
  const ownDatabase = placement.created && placement.mode === 'database';
  const purging = removal.because === 'purged';
  let wasOpen = false;
  const agreed = await services.owner.withExistingDatabase(placement, async (client) => {
    const residency = (await upgradeCatalog(client))
      ? await residentIn(client, placement, key)
      : undefined;
    // Its creation was cut off, or it has been put to another use since.
    if (!residency) return !ownDatabase || !(await client.query(HAS_TABLES)).rowCount;
    if (!allowsRemoval(residency, removal)) return false;
    await client.query(`set leasehold.maintenance = 'on'`);
    await checkNoOutsideDependents(client, placement, key);
    // A fence would keep the tenant from being restored if the purge failed, so it goes without one.
    if (purging && !ownDatabase) return moveOut(client, placement, key, removal);
    if (ownDatabase) await awaitForeignSessions(services.owner, client, placement);
    wasOpen = residency.state === 'active';
    if (!(await fenceIfRemovable(client, placement, key, removal))) return false;
    return ownDatabase || moveOut(client, placement, key, removal);
  });
  if (agreed && ownDatabase) {
    await dropOwnDatabase(services.owner, placement).catch(async (error: unknown) => {
      if (purging && wasOpen) await unfence(services, placement, key);
      throw error;
    });
  }
  return agreed ?? true;
}

/** A database that still answers after a failed drop is whole, so its tenant may be restored. */
async function unfence(
  services: Pick<StorageServices, 'owner' | 'log'>,
  placement: Placement,
  key: string,
): Promise<void> {
  const { resident } = residentSql(placement, key);
  await services.owner
    .withExistingDatabase(placement, (client) =>
      client.query(`update leasehold_catalog.residents set state = 'active' where ${resident}`),
    )
    .catch((error: unknown) => {
      const fields = { key, cause: messageOf(error) };
      services.log.warn(fields, 'could not reopen a database that a purge has failed to drop');
    });
}

/**
 * Removes all or nothing: a failure closes the connection, which rolls back. Returns false if the
 * storage no longer agrees.
 */
async function moveOut(
  client: OwnerSession,
  placement: Placement,
  key: string,
  removal: RemovalReason,
): Promise<boolean> {
  const { resident, lock } = residentSql(placement, key);
  const { schema } = placement;
  const session = placement.created ? undefined : await openCopySession(client, placement, key);
  // Waits for the transactions that were under way, and turns new ones away.
  await client.query(`begin isolation level read committed; select pg_advisory_xact_lock(${lock})`);
  if (!(await lockIfRemovable(client, placement, key, removal))) {
    await client.query('rollback');
    // Another run may have removed it meanwhile.
    return !(await residentIn(client, placement, key));
  }
  if (session) {
    await deleteRows(session);
    await client.query(`delete from leasehold_catalog.residents where ${resident}`);
  } else {
    // With the tables locked, no view on them can appear between the check and the drop.
    const { rows } = await client.query<{ sql: string }>(LOCK_TABLES, [schema]);
    for (const { sql } of rows) await client.query(sql);
    await checkNoOutsideDependents(client, placement, key);
    await client.query(`drop schema if exists ${pg.escapeIdentifier(schema ?? '')} cascade`);
    await client.query('delete from leasehold_catalog.placements where schema = $1', [schema]);
  }
  await client.query(
    `delete from leasehold_catalog.changes c where tenant = $1 and not exists (
       select from leasehold_catalog.residents where tenant = $1 and move = c.move)`,
    [key],
  );
  await client.query('commit');
  return true;
}
