import pg from 'pg';
import type { Placement } from '../../registry/records.ts';

/**
 * SQL for the key of the advisory lock that each of a resident's transactions holds in shared mode.
 */
export const residentLock = (tenant: string, schema: string): string =>
  `pg_catalog.uuid_hash_extended(${tenant}, pg_catalog.hashtext(${schema}))`;

/** Pieces of SQL about one tenant in one placement. */
export interface ResidentSql {
  /** The condition that selects the tenant's row of `residents` or `resident_details`. */
  readonly resident: string;
  /** The key of the advisory lock that the tenant's transactions share. */
  readonly lock: string;
}

export function residentSql({ schema }: Placement, key: string): ResidentSql {
  const [tenant, place] = [pg.escapeLiteral(key), pg.escapeLiteral(schema ?? '')];
  return {
    resident: `tenant = ${tenant} and schema = ${place}`,
    lock: residentLock(tenant, place),
  };
}
