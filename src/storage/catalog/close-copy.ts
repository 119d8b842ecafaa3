import { inTransaction } from '../../postgres/in-transaction.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import type { OwnerConnections } from '../owner-connections.ts';
import { detailsOf, type ClosedReason } from './resident-record.ts';
import { residentSql } from './resident-sql.ts';
import { writeMissingDetails } from './residents.ts';
import { withCatalog } from './upgrade-catalog.ts';

/**
 * A repeatable-read transaction of the tenant keeps its row of `residents` locked until it ends.
 */
const LIMIT_LOCK_WAIT = `set local lock_timeout = '10s'`;

/** Fences an active copy and records the reason. Its rows are kept, and no move overwrites them. */
export async function closeCopy(
  owner: OwnerConnections,
  tenant: Pick<TenantRecord, 'key' | 'id' | 'name' | 'modules'>,
  placement: Placement,
  reason: ClosedReason,
): Promise<void> {
  if (!placement.managed) return;
  const { key } = tenant;
  const { resident } = residentSql(placement, key);
  await withCatalog(owner, placement, (client) =>
    inTransaction(client, async () => {
      await client.query(LIMIT_LOCK_WAIT);
      const { rowCount: wasActive } = await client.query(
        `update leasehold_catalog.residents set state = 'fenced', move = null where ${resident} and state = 'active'`,
      );
      if (!wasActive) return;
      await writeMissingDetails(client, placement, [{ key, ...detailsOf(tenant, placement) }]);
      await client.query(
        `update leasehold_catalog.resident_details set closed = $1 where ${resident}`,
        [reason],
      );
    }),
  );
}

/** Undoes `closeCopy`. A copy that was fenced by a move or a purge stays fenced. */
export async function reopenCopy(
  owner: OwnerConnections,
  key: string,
  placement: Placement,
): Promise<void> {
  if (!placement.managed) return;
  const { resident } = residentSql(placement, key);
  await withCatalog(owner, placement, (client) =>
    client.query(
      `update leasehold_catalog.residents set state = 'active' where ${resident} and exists (
         select from leasehold_catalog.resident_details where ${resident} and closed is not null)`,
    ),
  );
}
