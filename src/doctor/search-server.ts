import type { ServerSettings } from '../config/settings.ts';
import { messageOf } from '../errors.ts';
import { isMissingDatabase } from '../postgres/database-errors.ts';
import type { Query } from '../postgres/query.ts';
import type { Runtime } from '../runtime.ts';
import { inParallel } from '../scheduling/in-parallel.ts';
import { lookAt } from './look-at.ts';
import type { Orphans } from './orphans.ts';
import type { Report } from './report.ts';
import { placeName } from './survey.ts';

/** Reads the catalogs of the owner's other databases, any of which a tenant may have been given. */
export async function searchServer(
  { settings }: Runtime,
  name: string,
  visited: ReadonlySet<string>,
  { orphans, concurrency, report }: { orphans: Orphans; concurrency: number; report: Report },
): Promise<void> {
  const { owner } = settings.servers[name] as ServerSettings;
  const look = <T>(database: string, work: (read: Query) => Promise<T>): Promise<T | void> =>
    lookAt(settings, { ...owner, database }, work).catch((error: unknown) => {
      // It was dropped after it was listed.
      if (isMissingDatabase(error)) return;
      report.note({
        check: 'orphan',
        where: placeName(name, database),
        problem: `It was not searched for orphaned storage: ${messageOf(error)}`,
        remedy:
          "Let the owner connect to it, unless it is another deployment's or is being dropped.",
      });
    });
  const found = await look(owner.database, (read) =>
    read<{ datname: string }>(
      `select datname from pg_database where datname = current_database()
         or datallowconn and not datistemplate and pg_has_role(datdba, 'usage')`,
    ),
  );
  const others = (found ?? []).filter(({ datname }) => !visited.has(datname));
  await inParallel(others, concurrency, async ({ datname }) => {
    await look(datname, (read) => orphans.readCatalog(read, name, []));
  });
}
