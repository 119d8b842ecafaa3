import type { TenantLimits } from '../config/settings.ts';
import type { Mode } from '../config/tenant-input.ts';
import type { History } from '../modules/module-set.ts';

/**
 * The schema or database that holds a tenant's tables. All `shared` tenants of a server have the
 * same placement for each store.
 */
export interface Placement {
  id: string;
  /** `main`, or the module whose private database this is. */
  store: string;
  mode: Mode;
  /** The name of a configured server. Null if the placement has a connection string. */
  server: string | null;
  /** Null means the database that the server's URL or the connection string names. */
  database: string | null;
  /** Null means the login's own search path. Only an unmanaged placement can have that. */
  schema: string | null;
  /** The connection string, encrypted by `Secrets.seal`. */
  connection: string | null;
  /**
   * Whether the connection string came from a file or the command line. Only then may it refer to
   * local files and Unix sockets.
   */
  trusted: boolean;
  managed: boolean;
  /** Whether Leasehold created the schema or database for one tenant, and so may drop it. */
  created: boolean;
  /** The restricted login that has been granted access to the tables. */
  login: string | null;
  /**
   * The host, database and schema of an unmanaged placement. It is unique, so that two tenants
   * cannot register the same tables.
   */
  location: string | null;
  /** A copy of the migration history that the placement itself keeps. */
  migrations: History;
  /** True if it may have search views, and false if it needs none. Unset until they are made. */
  views?: boolean | null;
}

/** Requests for a `provisioning` or `deleted` tenant get `TENANT_UNKNOWN`. */
export type TenantStatus = 'provisioning' | 'active' | 'suspended' | 'deleted';

export interface TenantRecord {
  /** The UUID that the `tenant_id` column holds. It never changes and is never reused. */
  key: string;
  id: string;
  /** Its value in the tenant columns of adopted tables, which users know as its `key`. */
  adoptedKey: string | null;
  name: string;
  status: TenantStatus;
  aliases: string[];
  limits: TenantLimits;
  /** The optional modules that are switched on. */
  modules: string[];
  /** The application's own data. */
  metadata: Record<string, unknown>;
  /** The modules whose seed has run. */
  seeded: string[];
  createdAt: string;
  /** Null if the tenant is not deleted, or was deleted by release 0.1.0. */
  deletedAt: string | null;
  /** Keyed by store. */
  placements: { main: Placement } & Record<string, Placement>;
}

export const isRegistered = ({ status }: TenantRecord): boolean =>
  status === 'active' || status === 'suspended';
