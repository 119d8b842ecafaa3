import type { TenantLimits } from '../config/settings.ts';
import type { Mode } from '../config/tenant-input.ts';
import type { History } from '../modules/module-set.ts';

/** Where tenants' rows live. All `shared` tenants of a server and store have the same one. */
export interface Placement {
  id: string;
  /** `main`, or the module whose private database this is. */
  store: string;
  mode: Mode;
  /** Null with a connection string. */
  server: string | null;
  /** Null for the one in the server's URL or in the connection string. */
  database: string | null;
  /** Null for the login's own search path, in an unmanaged database. */
  schema: string | null;
  /** A sealed connection string. */
  connection: string | null;
  /** Whether the connection string came from a file, and so may name files and sockets. */
  trusted: boolean;
  managed: boolean;
  /** Leasehold made the schema or database for one tenant, and may drop it. */
  created: boolean;
  /** The restricted login that has been granted the tables. */
  login: string | null;
  /** Host, database and schema of an unmanaged placement, which no two tenants may have in common. */
  location: string | null;
  /** A mirror of the placement's own history. */
  migrations: History;
}

/** A `provisioning` or `deleted` tenant is unknown to requests. */
export type TenantStatus = 'provisioning' | 'active' | 'suspended' | 'deleted';

export interface TenantRecord {
  /** What the tenant column holds. It never changes and is never used again. */
  key: string;
  id: string;
  name: string;
  status: TenantStatus;
  aliases: string[];
  limits: TenantLimits;
  /** The optional modules that are switched on. */
  modules: string[];
  /** The modules whose seed has run. */
  seeded: string[];
  createdAt: string;
  /** Null unless it is deleted, and for a deletion that the first release has made. */
  deletedAt: string | null;
  /** By store. */
  placements: { main: Placement } & Record<string, Placement>;
}

export const isRegistered = ({ status }: TenantRecord): boolean =>
  status === 'active' || status === 'suspended';
