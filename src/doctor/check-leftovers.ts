import { isRegistered } from '../registry/records.ts';
import type { Report } from './report.ts';
import type { Survey } from './survey.ts';

/** A registration takes seconds. An import takes longer, but is an open operation meanwhile. */
const ABANDONED_AFTER_MS = 60 * 60_000;

/** Reports the storage that the registry records for tenants that do not serve. */
export function checkLeftovers(
  { tenants, startedAt }: Survey,
  unsettled: ReadonlySet<string>,
  report: Report,
): void {
  const about = { check: 'orphan', where: 'registry' } as const;
  const purge = '`leasehold tenants remove <id> --purge`';
  const living = new Set(tenants.filter((t) => t.status !== 'deleted').map(({ id }) => id));
  for (const tenant of tenants.filter((t) => !isRegistered(t) && !unsettled.has(t.key))) {
    const { id, status, createdAt, placements } = tenant;
    if (status === 'deleted' && Object.values(placements).some(({ managed }) => managed)) {
      const words = living.has(id)
        ? {
            problem: 'The data of deleted tenants is kept, and their ids are in use again.',
            remedy:
              'Do not purge these ids: that would remove the tenants that have them now. `leasehold tenants restore <id> --as <other id>` brings one back.',
          }
        : {
            problem: 'The data of deleted tenants is kept.',
            remedy: `\`leasehold tenants restore <id>\` brings it back, and ${purge} removes it.`,
          };
      report.note({ ...about, ...words, tenants: [id] });
    } else if (
      status === 'provisioning' &&
      startedAt.getTime() - Date.parse(createdAt) > ABANDONED_AFTER_MS
    ) {
      report.find({
        ...about,
        problem: 'A registration began over an hour ago and never finished.',
        remedy: `Register the tenant again. If it has served, that brings it back with its data. If it is not wanted, ${purge} removes all that it has.`,
        tenants: [id],
      });
    }
  }
}
