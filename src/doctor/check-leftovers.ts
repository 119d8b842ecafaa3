import { isRegistered } from '../registry/records.ts';
import type { Report } from './report.ts';
import type { Inventory } from './inventory.ts';

/**
 * A registration that is unfinished after this long counts as abandoned. An import may take longer,
 * but its tenant is among the `changingKeys` while it runs.
 */
const ABANDONED_AFTER_MS = 60 * 60_000;

/** Reports the storage of deleted tenants, and of registrations that never finished. */
export function checkLeftovers(
  { tenants, startedAt }: Inventory,
  changingKeys: ReadonlySet<string>,
  report: Report,
): void {
  const about = { check: 'orphan', where: 'registry' } as const;
  const purge = '`leasehold tenants remove <id> --purge`';
  const idsInUse = new Set(tenants.filter((t) => t.status !== 'deleted').map(({ id }) => id));
  for (const tenant of tenants.filter((t) => !isRegistered(t) && !changingKeys.has(t.key))) {
    const { id, status, createdAt, placements } = tenant;
    if (status === 'deleted' && Object.values(placements).some(({ managed }) => managed)) {
      const advice = idsInUse.has(id)
        ? {
            problem: 'These deleted tenants still have their data, and their ids are in use again.',
            remedy:
              'Do not purge these ids: that would remove the tenants that have them now. `leasehold tenants restore <id> --as <other id>` brings one back.',
          }
        : {
            problem: 'These deleted tenants still have their data.',
            remedy: `\`leasehold tenants restore <id>\` brings it back, and ${purge} removes it.`,
          };
      report.addNote({ ...about, ...advice, tenants: [id] });
    } else if (
      status === 'provisioning' &&
      startedAt.getTime() - Date.parse(createdAt) > ABANDONED_AFTER_MS
    ) {
      report.addFinding({
        ...about,
        problem: 'A registration began over an hour ago and never finished.',
        remedy:
          'Register the tenant again. If it had already served requests, that brings it ' +
          `back with its data. If you do not want it, ${purge} removes it and its data.`,
        tenants: [id],
      });
    }
  }
}
