import { isDeepStrictEqual } from 'node:util';

const MAX_RUNS = 4;

/**
 * Runs a catalog query that looks for faults, until it finds none or the same ones twice. Functions
 * such as `pg_get_expr` see a newer catalog than their query does, so a table that is dropped
 * during one run looks damaged in it.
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
