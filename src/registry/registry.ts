import { EventEmitter } from 'node:events';
import type { Settings } from '../config/settings.ts';
import type { Log } from '../log.ts';
import type { HostConnector } from '../postgres/host-connector.ts';
import { ArchiveStore } from './archive-store.ts';
import { AuditLog } from './audit-log.ts';
import { openDeployment, type Deployment } from './deployment.ts';
import { Listener } from './listener.ts';
import type { LocalChanges } from './local-changes.ts';
import { Locks } from './locks.ts';
import { MoveAttemptStore } from './move-attempt-store.ts';
import { JobQueue } from './operations/job-queue.ts';
import { OperationStore } from './operations/operation-store.ts';
import { PassedCheckStore } from './passed-check-store.ts';
import { PlacementStore } from './placement-store.ts';
import { RegistryDatabase } from './registry-database.ts';
import { Secrets } from './secrets.ts';
import { TenantStore } from './tenant-store.ts';
import { waitForRegistry } from './wait-for-registry.ts';

/**
 * Finds the listeners of release 0.1.0, by the text of their last statement. A session whose text is
 * hidden, because it has another role or `track_activities` is off, may be one too. `select 1` is also
 * how PgBouncer checks a connection, so it does not count while an instance is behind a pooler.
 */
const OLD_INSTANCES = `
  select from pg_stat_activity
  where datname = current_database() and application_name = 'leasehold-registry'
    and (state = 'disabled' or query = '<insufficient privilege>'
      or query = 'select 1' and not exists (select from leasehold.instances where expires_at > now())
      or query ~ '^set idle_session_timeout = |^select pg_(try_)?advisory_(un)?lock\\(.* as done$')`;

/** Everything that instances share through the registry's database. */
export class Registry {
  readonly database: RegistryDatabase;
  readonly listener: Listener;
  readonly secrets: Secrets;
  readonly deployment: Deployment;
  readonly localChanges: LocalChanges = new EventEmitter();
  readonly locks: Locks;
  readonly tenants: TenantStore;
  readonly placements: PlacementStore;
  readonly passedChecks: PassedCheckStore;
  readonly operations: OperationStore;
  readonly moves: MoveAttemptStore;
  readonly archives: ArchiveStore;
  readonly audit: AuditLog;

  /** Connects, and creates or upgrades the tables. */
  static async open(settings: Settings, log: Log, connector: HostConnector): Promise<Registry> {
    const secrets = new Secrets(settings.secretKeys);
    const database = new RegistryDatabase(settings, log, connector);
    try {
      return await waitForRegistry(settings, log, connector, async () => {
        // Both connect at once, because a slow host may take seconds for each connection.
        const opening = openDeployment(database, secrets);
        const listener = new Listener(settings, database);
        const listening = listener.connect(opening);
        await Promise.allSettled([opening, listening]);
        try {
          const deployment = await opening;
          await listening;
          return new Registry(database, listener, secrets, deployment, log);
        } catch (error) {
          await listener.close();
          throw error;
        }
      });
    } catch (error) {
      await database.close().catch(() => {});
      throw error;
    }
  }

  private constructor(
    database: RegistryDatabase,
    listener: Listener,
    secrets: Secrets,
    deployment: Deployment,
    log: Log,
  ) {
    this.database = database;
    this.listener = listener;
    this.secrets = secrets;
    this.deployment = deployment;
    this.locks = new Locks(listener);
    this.tenants = new TenantStore(database, this.localChanges);
    this.placements = new PlacementStore(database, this.localChanges);
    this.passedChecks = new PassedCheckStore(database);
    this.operations = new OperationStore(database, new JobQueue(database, this.locks, log));
    this.moves = new MoveAttemptStore(database, this.localChanges);
    this.archives = new ArchiveStore(database);
    this.audit = new AuditLog(database);
  }

  /**
   * The current time on the registry's server. Unlike the local clock, it is the same for all
   * instances.
   */
  async now(): Promise<string> {
    const [row] = await this.database.query<{ now: string }>('select to_json(now()) as now');
    return row?.now ?? '';
  }

  /** Whether an instance or a command of release 0.1.0 may be running. */
  async hasOldInstances(): Promise<boolean> {
    return (await this.database.query(OLD_INSTANCES)).length > 0;
  }

  async close(): Promise<void> {
    try {
      await this.listener.close();
    } finally {
      await this.database.close();
    }
  }
}
