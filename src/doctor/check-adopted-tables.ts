import { messageOf } from '../errors.ts';
import { adoptedDatabase } from '../fleet/adoption/adopted-database.ts';
import { formatList } from '../format-list.ts';
import type { Runtime } from '../runtime.ts';
import {
  checkAdoption,
  outdatedRelations,
  type AdoptionCheck,
} from '../storage/adopt/check-adoption.ts';
import { findLeaks, guardsInForce } from '../storage/adopt/find-leaks.ts';
import { describeDatabase, type Inventory } from './inventory.ts';
import { counted, type Report } from './report.ts';
import { withReadOnlyConnection } from './with-read-only-connection.ts';

/** Checks that the adopted tables leak nothing, and have the isolation that their map calls for. */
export async function checkAdoptedTables(
  runtime: Runtime,
  inventory: Inventory,
  serversUp: readonly string[],
  report: Report,
): Promise<void> {
  if (!runtime.modules.adopts) return;
  const { addresses, registry } = runtime;
  const { adopts, placement } = adoptedDatabase(runtime);
  const server = placement.server as string;
  if (!serversUp.includes(server)) return;
  const address = addresses.owner(placement);
  const keyed = inventory.tenants.filter(
    ({ adoptedKey, status }) => adoptedKey && status !== 'deleted',
  );
  const about = {
    where: describeDatabase(server, address.database),
    tenants: keyed.map(({ id }) => id),
  };
  let check: AdoptionCheck;
  try {
    const { user } = await addresses.resolveLogin(placement);
    check = await withReadOnlyConnection(runtime, address, (query) =>
      checkAdoption(query, adopts, user),
    );
  } catch (error) {
    const problem = `The adopted tables could not be checked: ${messageOf(error)}`;
    const remedy = 'Run doctor again. A migration may have kept one of them locked.';
    return report.addFinding({ check: 'server', ...about, problem, remedy });
  }

  const { schema, obstacles, guards } = check;
  // A login that `adopt apply --sql` did not know is admitted before its first request.
  const leaks = findLeaks(
    schema,
    guardsInForce({ ...schema, admitted: schema.applied || schema.admitted }),
  );
  for (const { level, problem, remedy, sql } of [...leaks, ...obstacles]) {
    if (level === 'warning') continue;
    const finding = { ...about, problem, remedy, ...(sql && { sql }) };
    report.addFinding({ check: level === 'error' ? 'isolation' : 'storage', ...finding });
  }
  const outdated = guards.length > 0 ? outdatedRelations(check) : [];
  if (outdated.length > 0 || !schema.applied) {
    const problem = schema.applied
      ? `The isolation of these adopted tables is not what the map and the schema call for: ${formatList(outdated)}.`
      : 'The adopted tables have no isolation installed, so requests cannot use them.';
    report.addFinding({
      check: 'isolation',
      ...about,
      problem,
      remedy: 'Run `leasehold adopt apply`.',
    });
  }
  const warnings = obstacles.filter(({ level }) => level === 'warning').length;
  if (warnings > 0) {
    const problem = `The adopted tables have ${counted(warnings, 'warning')}.`;
    report.addNote({
      check: 'storage',
      where: about.where,
      problem,
      remedy: '`leasehold adopt check` lists them.',
    });
  }
  // Makes the running instances check again, so that they stop serving. An error is ignored: if the
  // registry has gone down, the later checks report that.
  if (leaks.length > 0 && keyed[0])
    await registry.placements.requestRecheck(keyed[0].placements.main.id).catch(() => {});
}
