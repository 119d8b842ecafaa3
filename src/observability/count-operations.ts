import { setTimeout as sleep } from 'node:timers/promises';
import { OPERATION_KINDS, OPERATION_STATUSES } from '../registry/operations/operation.ts';
import type { RegistryDatabase } from '../registry/registry-database.ts';
import type { Series } from './families.ts';

/** Metrics matter most when the registry is down, so a scrape does not wait long for it. */
const PATIENCE_MS = 2000;

/** The fleet's operations by kind and status, or nothing if the registry does not answer. */
export async function countOperations(
  control: RegistryDatabase,
): Promise<Series<number> | undefined> {
  const counting = control.query<{ kind: string; status: string; count: number }>(
    'select kind, status, count(*)::int as count from leasehold.operations group by kind, status',
  );
  const rows = await Promise.race([
    counting.catch(() => undefined),
    sleep(PATIENCE_MS, undefined, { ref: false }),
  ]);
  if (!rows) return undefined;
  return OPERATION_KINDS.flatMap((kind) =>
    OPERATION_STATUSES.map((status) => {
      const row = rows.find((row) => row.kind === kind && row.status === status);
      return [{ kind, status }, row?.count ?? 0] as const;
    }),
  );
}
