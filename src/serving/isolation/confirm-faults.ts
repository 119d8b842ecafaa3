import { isDeepStrictEqual } from 'node:util';

const MAX_RUNS = 4;

/**
 * Repeats a query that looks for faults in the system catalogs, until it finds none or finds the
 * same ones twice in a row. One run is not enough: functions such as `pg_get_expr` ignore the
 * query's snapshot, so a table that is dropped while the query runs looks damaged.
 */
export async function confirmFaults<Fault>(find: () => Promise<Fault[]>): Promise<Fault[]> {
  let faults = await find();
  for (let runs = 1; runs < MAX_RUNS && faults.length > 0; runs++) {
    const again = await find();
    if (isDeepStrictEqual(again, faults)) break;
    faults = again;
  }
  return faults;
}
