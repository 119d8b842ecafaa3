import pg from 'pg';
import type { Address } from '../config/settings.ts';
import { messageOf } from '../errors.ts';
import { isMissingDatabase, QUERY_CANCELED, sqlStateOf } from '../postgres/database-errors.ts';
import { queryOne, type Query } from '../postgres/query.ts';
import { likelyRoleOf } from '../postgres/role-of-login.ts';
import { hostOf } from '../postgres/host-connector.ts';
import type { Runtime } from '../runtime.ts';
import type { ConnectionLimit } from './check-budgets.ts';
import {
  checkPlacement,
  MISSING_STORAGE_REMEDY,
  type TentativeFinding,
} from './check-placement.ts';
import { readOnlyAdvice } from './check-server.ts';
import { withReadOnlyConnection } from './with-read-only-connection.ts';
import type { OrphanFinder } from './orphan-finder.ts';
import { probeServer } from './probe-server.ts';
import type { Report } from './report.ts';
import {
  tenantIdsOf,
  describeDatabase,
  type InspectedPlacement,
  type InspectedDatabase,
} from './inventory.ts';

/** Selects the grant that the login `$1` needs, if the owner cannot make it. */
const LACKS_CONNECT = `
  select format('grant connect on database %I to %I', current_database(), rolname) as sql
  from pg_roles where rolname = ${likelyRoleOf('$1')}
    and not has_database_privilege(oid, current_database(), 'connect')
    and not has_database_privilege(current_database(), 'connect with grant option')`;

/**
 * Connects to databases and checks their placements. After a host has timed out, its other
 * databases are reported with the same error, without waiting for the host again.
 */
export class DatabaseChecker {
  readonly tentativeFindings: TentativeFinding[] = [];
  /** The limits for hosts that are not in `servers`, and that only connection strings name. */
  readonly connectionLimits = new Map<string, ConnectionLimit>();
  /** The timeout error of each host that did not answer. */
  readonly #unresponsiveHosts = new Map<string, unknown>();
  readonly #runtime: Runtime;
  readonly #report: Report;
  readonly #orphans: OrphanFinder;

  constructor(runtime: Runtime, report: Report, orphans: OrphanFinder) {
    this.#runtime = runtime;
    this.#report = report;
    this.#orphans = orphans;
  }

  /** Checks that requests can log in to the database, and then checks the given placements. */
  async check(
    database: InspectedDatabase,
    placements: readonly InspectedPlacement[],
  ): Promise<void> {
    const { settings } = this.#runtime;
    const managed = placements.some(({ placement }) => placement.managed);
    const address = managed ? database.owner : database.request;
    let loginError: unknown;
    let grantConnect: string | undefined;
    try {
      const login = await this.#inspect(database, database.request, (query) =>
        queryOne<{ name: string }>(query, 'select session_user as name'),
      ).catch((error: unknown) => {
        loginError = error;
        return undefined;
      });
      await this.#inspect(database, address, async (query) => {
        if (!database.configured) await this.#checkHost(database, placements, query);
        if (loginError) {
          const [missing] = await query<{ sql: string }>(LACKS_CONNECT, [database.request.user]);
          grantConnect = missing?.sql;
        }
        const at = { server: database.server, address };
        const hasCatalog = managed && (await this.#orphans.readCatalog(query, at, placements));
        const inspection = {
          runtime: this.#runtime,
          report: this.#report,
          tentativeFindings: this.tentativeFindings,
          database,
          query,
          hasCatalog,
          login: login?.name ?? database.request.user,
        };
        for (const inspected of placements) await checkPlacement(inspection, inspected);
      });
    } catch (error) {
      return this.#recordFailure(database, placements, error);
    }
    if (!loginError) return;
    const hasRequestUrl = database.configured && settings.servers[database.server]?.request;
    this.#report.addFinding({
      check: 'server',
      where: `server ${database.server}`,
      problem: `Requests cannot log in as ${database.request.user}: ${messageOf(loginError)}`,
      ...(grantConnect && { sql: grantConnect }),
      remedy: grantConnect
        ? 'The owner may not grant CONNECT on this database. Run the SQL as an administrator.'
        : (hasRequestUrl ? `Correct "servers.${database.server}.requestUrl", or run` : 'Run') +
          ' `leasehold migrate --repair`. Also check that pg_hba.conf and any pooler accept ' +
          'this login.',
      tenants: tenantIdsOf(placements),
    });
  }

  /** Checks a host that only connection strings name. Unmanaged storage may be read-only. */
  async #checkHost(
    { server, owner }: InspectedDatabase,
    placements: readonly InspectedPlacement[],
    query: Query,
  ): Promise<void> {
    const where = `server ${server}`;
    const facts = await probeServer(query);
    const connections = this.#runtime.settings.connections.maxPerHost;
    this.connectionLimits.set(server, {
      where,
      facts,
      setting: 'connections.maxPerHost',
      connections,
    });
    const tenants = tenantIdsOf(placements.filter(({ placement }) => placement.managed));
    const readOnly = readOnlyAdvice(facts, owner, "the tenant's connection string");
    if (readOnly && tenants.length > 0)
      this.#report.addFinding({ check: 'server', where, ...readOnly, tenants });
  }

  async #inspect<T>(
    database: InspectedDatabase,
    address: Address,
    work: (query: Query) => Promise<T>,
  ): Promise<T> {
    const host = hostOf(address);
    if (this.#unresponsiveHosts.has(host)) throw this.#unresponsiveHosts.get(host);
    try {
      return await withReadOnlyConnection(this.#runtime, address, work);
    } catch (error) {
      // Only timeouts are remembered. Other failures are quick, and may affect just one database
      // or login.
      if (isTimeout(error) && !(await this.#mainDatabaseAnswers(database)))
        this.#unresponsiveHosts.set(host, error);
      throw error;
    }
  }

  /**
   * Whether the server's main database answers. If so, the host is up, and the timeout came from
   * one database: connecting to a database that is being dropped also times out.
   */
  async #mainDatabaseAnswers(database: InspectedDatabase): Promise<boolean> {
    const { settings } = this.#runtime;
    const main = database.configured ? settings.servers[database.server]?.owner : undefined;
    if (!main || main.database === database.owner.database) return false;
    return withReadOnlyConnection(this.#runtime, main, async () => true).catch(() => false);
  }

  #recordFailure(
    database: InspectedDatabase,
    placements: readonly InspectedPlacement[],
    error: unknown,
  ): void {
    const where = describeDatabase(database.server, database.owner.database);
    const tenants = placements.flatMap((inspected) => inspected.tenants);
    if (isMissingDatabase(error)) {
      this.#orphans.markDatabaseMissing(placements);
      const problem = 'The database does not exist.';
      this.tentativeFindings.push({
        check: 'storage',
        where,
        problem,
        remedy: MISSING_STORAGE_REMEDY,
        tenants,
      });
      return;
    }
    const remedyIfDown =
      'Start its server if it is down, or correct ' +
      (placements[0]?.placement.connection
        ? "the tenant's connection string."
        : "the owner's privileges on the database.");
    const remedyIfLocked =
      'A table may have been locked for too long, for example by a migration. Run ' +
      'doctor again when that has ended.';
    this.tentativeFindings.push({
      check: 'server',
      where: error instanceof pg.DatabaseError ? where : `server ${database.server}`,
      problem: `It cannot be read, so its placements were not checked: ${messageOf(error)}`,
      remedy: sqlStateOf(error) === QUERY_CANCELED ? remedyIfLocked : remedyIfDown,
      tenants,
      remedyIfChanging:
        'A move or purge may have been dropping the database. Check again when it has ended.',
    });
  }
}

const isTimeout = (error: unknown): boolean =>
  !(error instanceof pg.DatabaseError) &&
  /timeout|ETIMEDOUT|stopped answering/.test(messageOf(error));
