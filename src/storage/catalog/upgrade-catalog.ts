import { inTransaction } from '../../postgres/in-transaction.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { upgradeFormat } from '../../postgres/upgrade-format.ts';
import type { Placement } from '../../registry/records.ts';
import type { OwnerConnections } from '../owner-connections.ts';
import { CATALOG_FORMATS } from './formats.ts';

/**
 * Upgrades the database's catalog to this release's format. Returns false if there is no catalog.
 */
export async function upgradeCatalog(client: OwnerSession): Promise<boolean> {
  const present = await client.query(
    `select where to_regclass('leasehold_catalog.formats') is not null`,
  );
  if (!present.rowCount) return false;
  const current = await client.query(
    'select from leasehold_catalog.formats having max(format) = $1',
    [CATALOG_FORMATS.length],
  );
  if (!current.rowCount) await inTransaction(client, () => lockCatalog(client));
  return true;
}

/** Creates or upgrades the catalog, and holds its lock until the caller's transaction ends. */
export const lockCatalog = (client: OwnerSession): Promise<void> =>
  upgradeFormat(client, 'leasehold_catalog', CATALOG_FORMATS);

/**
 * Runs `work` as the owner, with the catalog upgraded. Undefined if the database or catalog is
 * missing.
 */
export function withCatalog<T>(
  owner: OwnerConnections,
  placement: Placement,
  work: (client: OwnerSession) => Promise<T>,
): Promise<T | undefined> {
  return owner.withExistingDatabase(placement, async (client) =>
    (await upgradeCatalog(client)) ? work(client) : undefined,
  );
}
