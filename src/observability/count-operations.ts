import type { OperationStore } from '../registry/operations/operation-store.ts';
import { OPERATION_KINDS, OPERATION_STATUSES } from '../registry/operations/operation.ts';
import { sleep } from '../timers.ts';
import type { Series } from './metric-types.ts';

/** Metrics matter most when the registry is down, so a scrape does not wait long for it. */
const WAIT_LIMIT_MS = 2000;

/**
 * Counts the fleet's operations by kind and status. Returns undefined if the registry does not
 * answer.
 */
export async function countOperations(
  operations: OperationStore,
): Promise<Series<number> | undefined> {
  const rows = await Promise.race([
    operations.counts().catch(() => undefined),
    sleep(WAIT_LIMIT_MS, { ref: false }),
  ]);
  if (!rows) return undefined;
  return OPERATION_KINDS.flatMap((kind) =>
    OPERATION_STATUSES.map((status) => {
      const row = rows.find((row) => row.kind === kind && row.status === status);
      return [{ kind, status }, row?.count ?? 0] as const;
    }),
  );
}
