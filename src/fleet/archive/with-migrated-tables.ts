import { isDeepStrictEqual } from 'node:util';
import { LeaseholdError } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';
import { attachRemedy, isMissingDatabase } from '../../postgres/database-errors.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { isAsMigrated } from '../../storage/catalog/migrated-shape.ts';
import { residentIn } from '../../storage/catalog/residents.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import { withCopySessions } from '../../storage/copy/with-copy-sessions.ts';
import type { FleetServices } from '../services.ts';
import { compareWithMigrations } from './compare-with-migrations.ts';
import { separateExtras, type MigratedParts } from './separate-extras.ts';

/** A result of `compareWithMigrations`. It is valid until the placement is migrated further. */
interface CachedComparison {
  history: History;
  migratedParts: MigratedParts;
}

/**
 * Calls `work` with a session for each of the tenant's stores. The sessions list only the tables
 * and columns that migrations created, and `extras` names the tenant's other data.
 */
export async function withMigratedTables<T>(
  services: FleetServices,
  tenant: TenantRecord,
  work: (sessions: CopySession[], extras: string[]) => Promise<T>,
): Promise<T> {
  const { owner, modules } = services;
  const { id, key } = tenant;
  const { main, ...others } = tenant.placements;
  const placements = [main, ...Object.values(others)];
  const comparisons = new Map<string, CachedComparison>();
  const livesElsewhere = (): LeaseholdError =>
    new LeaseholdError(
      'CONFLICT',
      `Tenant ${id} does not live where the registry says. ${attachRemedy(id)}`,
    );

  // Returns undefined if the placement must first be compared with its migrations.
  const migratedPartsOf = async (session: CopySession): Promise<MigratedParts | undefined> => {
    const { client, placement, schema, history } = session;
    if ((await residentIn(client, placement, key))?.state !== 'active') throw livesElsewhere();
    if (await isAsMigrated(client, schema)) return 'all';
    const comparison = comparisons.get(placement.id);
    return isDeepStrictEqual(comparison?.history, history) ? comparison?.migratedParts : undefined;
  };
  const runIfCompared = async (
    fullSessions: CopySession[],
  ): Promise<{ result: T } | { toCompare: CopySession }> => {
    const sessions: CopySession[] = [];
    const extras: string[] = [];
    for (const session of fullSessions) {
      const migratedParts = await migratedPartsOf(session);
      if (!migratedParts) return { toCompare: session };
      const part = await separateExtras(modules, session, migratedParts);
      sessions.push(part.session);
      extras.push(...part.extras);
    }
    return { result: await work(sessions, extras) };
  };

  for (;;) {
    const outcome = await withCopySessions(
      owner,
      key,
      placements,
      owner.signal,
      runIfCompared,
    ).catch((error: unknown) => {
      throw isMissingDatabase(error) ? livesElsewhere() : error;
    });
    if ('result' in outcome) return outcome.result;
    // The connections are released first, because the comparison draws on the same budget.
    const { placement, history } = outcome.toCompare;
    const migrated = await compareWithMigrations(services, key, placement, history);
    comparisons.set(placement.id, { history, migratedParts: migrated ?? 'unknown' });
  }
}
