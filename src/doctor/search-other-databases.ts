import type { ServerSettings } from '../config/settings.ts';
import { messageOf } from '../errors.ts';
import { isMissingDatabase } from '../postgres/database-errors.ts';
import type { Query } from '../postgres/query.ts';
import type { Runtime } from '../runtime.ts';
import { inParallel } from '../scheduling/in-parallel.ts';
import { withReadOnlyConnection } from './with-read-only-connection.ts';
import type { OrphanFinder } from './orphan-finder.ts';
import type { Report } from './report.ts';
import { describeDatabase } from './inventory.ts';

/**
 * Searches for orphans in the owner's databases on a server, other than those `alreadyRead`. Any of
 * them may hold a tenant that the registry no longer knows.
 */
export async function searchOtherDatabases(
  runtime: Runtime,
  name: string,
  alreadyRead: ReadonlySet<string>,
  { orphans, concurrency, report }: { orphans: OrphanFinder; concurrency: number; report: Report },
): Promise<void> {
  const { owner } = runtime.settings.servers[name] as ServerSettings;
  const inspect = <T>(database: string, work: (query: Query) => Promise<T>): Promise<T | void> =>
    withReadOnlyConnection(runtime, { ...owner, database }, work).catch((error: unknown) => {
      // The database was dropped after it was listed.
      if (isMissingDatabase(error)) return;
      report.addNote({
        check: 'orphan',
        where: describeDatabase(name, database),
        problem: `This database was not searched for orphaned storage: ${messageOf(error)}`,
        remedy:
          "Let the owner connect to it, unless it is another deployment's or is being dropped.",
      });
    });
  const found = await inspect(owner.database, (query) =>
    query<{ datname: string }>(
      `select datname from pg_database where datname = current_database()
         or datallowconn and not datistemplate and pg_has_role(datdba, 'usage')`,
    ),
  );
  const others = (found ?? []).filter(({ datname }) => !alreadyRead.has(datname));
  await inParallel(others, concurrency, async ({ datname }) => {
    const at = { server: name, address: { ...owner, database: datname } };
    await inspect(datname, (query) => orphans.readCatalog(query, at, []));
  });
}
