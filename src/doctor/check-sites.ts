import pg from 'pg';
import type { Address } from '../config/settings.ts';
import { messageOf } from '../errors.ts';
import { isMissingDatabase, QUERY_CANCELED, sqlStateOf } from '../postgres/database-errors.ts';
import { queryOne, type Query } from '../postgres/query.ts';
import { hostOf } from '../postgres/servers.ts';
import type { Runtime } from '../runtime.ts';
import type { Demand } from './check-budgets.ts';
import { checkPlacement, RESTORE, type Suspicion } from './check-placement.ts';
import { lookAt } from './look-at.ts';
import type { Orphans } from './orphans.ts';
import { probeServer } from './probe-server.ts';
import type { Report } from './report.ts';
import { idsOf, placeName, type Home, type InspectedDatabase } from './survey.ts';

/** Visits databases and checks their placements. A host that does not answer is asked only once. */
export class SiteChecks {
  readonly suspicions: Suspicion[] = [];
  /** By host: the budgets of those that only connection strings name. */
  readonly demands = new Map<string, Demand>();
  readonly #silent = new Map<string, unknown>();
  readonly #runtime: Runtime;
  readonly #report: Report;
  readonly #orphans: Orphans;

  constructor(runtime: Runtime, report: Report, orphans: Orphans) {
    this.#runtime = runtime;
    this.#report = report;
    this.#orphans = orphans;
  }

  async visit(site: InspectedDatabase, homes: readonly Home[]): Promise<void> {
    const { settings } = this.#runtime;
    const managed = homes.some(({ placement }) => placement.managed);
    const address = managed ? site.owner : site.request;
    let refusal: unknown;
    try {
      const login = await this.#look(site, site.request, (read) =>
        queryOne<{ name: string }>(read, 'select session_user as name'),
      ).catch((error: unknown) => void (refusal = error));
      await this.#look(site, address, async (read) => {
        if (!site.configured && !this.demands.has(site.server)) {
          this.demands.set(site.server, {
            where: `server ${site.server}`,
            facts: await probeServer(read),
            setting: 'connections.maxPerHost',
            connections: settings.connections.maxPerHost,
          });
        }
        const hasCatalog = managed && (await this.#orphans.readCatalog(read, site.server, homes));
        const visit = {
          ...{ runtime: this.#runtime, report: this.#report, suspicions: this.suspicions },
          ...{ site, read, hasCatalog, login: login?.name ?? site.request.user },
        };
        for (const home of homes) await checkPlacement(visit, home);
      });
    } catch (error) {
      return this.#unreachable(site, homes, error);
    }
    if (!refusal) return;
    const given = site.configured && settings.servers[site.server]?.request;
    this.#report.find({
      check: 'server',
      where: `server ${site.server}`,
      problem: `Requests cannot log in as ${site.request.user}: ${messageOf(refusal)}`,
      remedy: `${given ? `Correct "servers.${site.server}.requestUrl", or run` : 'Run'} \`leasehold migrate --repair\`, and see that pg_hba.conf, and a pooler if there is one, admit the login.`,
      tenants: idsOf(homes),
    });
  }

  async #look<T>(
    site: InspectedDatabase,
    address: Address,
    work: (read: Query) => Promise<T>,
  ): Promise<T> {
    const host = hostOf(address);
    if (this.#silent.has(host)) throw this.#silent.get(host);
    try {
      return await lookAt(this.#runtime.settings, address, work);
    } catch (error) {
      // Any other failure is quick, and may be that of one database or login.
      if (isTimeout(error) && !(await this.#answersElsewhere(site))) this.#silent.set(host, error);
      throw error;
    }
  }

  /** Whether the server's main database answers. A database that is being dropped times out too. */
  async #answersElsewhere(site: InspectedDatabase): Promise<boolean> {
    const { settings } = this.#runtime;
    const main = site.configured ? settings.servers[site.server]?.owner : undefined;
    if (!main || main.database === site.owner.database) return false;
    return lookAt(settings, main, async () => true).catch(() => false);
  }

  #unreachable(site: InspectedDatabase, homes: readonly Home[], error: unknown): void {
    const where = placeName(site.server, site.owner.database);
    const tenants = homes.flatMap((home) => home.tenants);
    if (isMissingDatabase(error)) {
      this.#orphans.noteMissing(homes);
      const problem = 'The database does not exist.';
      this.suspicions.push({ check: 'storage', where, problem, remedy: RESTORE, tenants });
      return;
    }
    const remedyIfDown = `Bring it back, or correct ${homes[0]?.placement.connection ? "the tenant's connection string" : "the owner's rights there"}.`;
    const remedyIfLocked =
      'A table may have stayed locked, as it does in a long migration. Check again when that has ended.';
    this.suspicions.push({
      check: 'server',
      where: error instanceof pg.DatabaseError ? where : `server ${site.server}`,
      problem: `It cannot be read, so its placements were not checked: ${messageOf(error)}`,
      remedy: sqlStateOf(error) === QUERY_CANCELED ? remedyIfLocked : remedyIfDown,
      tenants,
      remedyIfBusy:
        'A move or purge may have been dropping the database. Check again when it has ended.',
    });
  }
}

const isTimeout = (error: unknown): boolean =>
  !(error instanceof pg.DatabaseError) &&
  /timeout|ETIMEDOUT|stopped answering/.test(messageOf(error));
