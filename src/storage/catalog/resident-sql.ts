import pg from 'pg';
import { residentLock } from '../../postgres/binding.ts';
import type { Placement } from '../../registry/records.ts';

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
