import type { AuthConfig } from './auth-config.ts';
import type {
  ContextConfiguration,
  CorsSettings,
  LogLevel,
  PasswordSource,
  TenantLimits,
} from './settings.ts';

/** A PostgreSQL server that holds tenants. */
export interface ServerConfig {
  /**
   * An owner's login to the existing database that holds the `shared` and `schema` tenants.
   * `database` tenants get a database beside it.
   */
  url: string;
  /** A restricted login for requests, perhaps behind PgBouncer. Without it, Leasehold makes one. */
  requestUrl?: string;
  /** Connection strings of streaming replicas, for read-only contexts. */
  replicas?: string[];
  /** Replaces the password of `url` at each connect, for credentials that rotate. */
  password?: PasswordSource;
  /** The same for `requestUrl`. */
  requestPassword?: PasswordSource;
  /** PEM text or the path of a PEM file, for `url`, `requestUrl` and `replicas`. */
  ca?: string;
  /** The budget: this instance's connections to the server, across all databases. Default 20. */
  maxConnections?: number;
  /** False sends no named statements. A pooler that cannot keep them is found out. Default true. */
  preparedStatements?: boolean;
}

/** How physical connections are opened and kept. */
export interface ConnectionsConfig {
  /** The time to open a connection and log in. Default 3,000. */
  connectTimeoutMs?: number;
  /** A connection that is idle for this long is closed. Default 60,000. */
  idleTimeoutMs?: number;
  /** A connection of this age is replaced once it is free. Default 1,800,000. */
  maxLifetimeMs?: number;
  /** A connection that was idle for this long is checked before use. Default 5,000. */
  checkAfterIdleMs?: number;
  /** Prepared statements kept per connection. Default 256. */
  maxStatements?: number;
  /** The budget of a host that only tenants' connection strings name. Default 10. */
  maxPerHost?: number;
  /** A replica that is further behind gets no reads. Default 5,000. */
  maxReplicaLagMs?: number;
  /** What a tenant's connection string may name: `host`, `*.domain`, `host:port`. Default: any. */
  allowedHosts?: string[];
  /** PEM text or the path of a PEM file, for any address that has no CA, tenants' included. */
  ca?: string;
  /** For tenants' connection strings that have no password. Needs `allowedHosts`. */
  password?: PasswordSource;
}

/** The options of the plugin, and the content of `leasehold.config.json`. */
export interface LeaseholdConfig {
  /** Where `leasehold serve` listens. */
  listen?: {
    /** Default `127.0.0.1`. In a container, use `0.0.0.0`. */
    host?: string;
    /** Default 3000. With 0, the system picks one. */
    port?: number;
  };
  /** The database of the registry. Default: the first server's `url`, with its `password` and `ca`. */
  controlUrl?: string;
  /** Replaces the password of `controlUrl` at each connect. */
  controlPassword?: PasswordSource;
  /** Keys of 32 bytes in base64, for stored secrets. The first encrypts; all decrypt. */
  secretKeys: string[];
  /** The servers by name. A tenant that names none goes to the first. */
  servers: Record<string, ServerConfig>;
  /** Whose tokens are accepted, and how they name a tenant. */
  auth?: AuthConfig;
  /** How physical connections are opened and kept. */
  connections?: ConnectionsConfig;
  /** The one pool of contexts that all tenants share. */
  pool?: {
    /** Leases at one time. Default 1,024. */
    maxContexts?: number;
    /** Callers that may queue for a context. Default 4,096. */
    maxWaiting?: number;
    /** The longest wait in that queue. Default 5,000. */
    acquireTimeoutMs?: number;
    /** A lease that lasts longer is logged with its borrower. Default 30,000. */
    leakWarningMs?: number;
  };
  /** For tenants that set none of their own. `statementTimeoutMs` defaults to 30,000. */
  limits?: TenantLimits;
  /** The cache of the registry. */
  registry?: {
    /** Tenants kept in memory. Default 50,000. */
    maxCachedTenants?: number;
    /** How long cached tenants are served while the registry is unreachable. Default 300,000. */
    maxStaleMs?: number;
  };
  /** What a request may bring. */
  http?: {
    /** Default 1,048,576. */
    bodyLimitBytes?: number;
    /** Levels of nesting in a JSON body. Default 32. */
    maxJsonDepth?: number;
    /** The time limit of one request. Default 60,000. */
    requestTimeoutMs?: number;
    /** Lets browsers call from other origins. Off by default. */
    cors?: CorsSettings | false;
  };
  /** Named ways to use a context. `read-only` is always there. */
  configurations?: Record<string, ContextConfiguration>;
  /** Default `info`. */
  logLevel?: LogLevel;
  /** A statement that takes longer is logged. Default 1,000. */
  slowQueryMs?: number;
  /** How long closing waits for work in flight. Default 10,000. */
  shutdownTimeoutMs?: number;
  /** Paths, package names or module objects. The commands default to `["leasehold/commerce"]`. */
  modules?: (string | object)[];
  /** A file of tenants. Those that were never registered are created at start. */
  tenantsFile?: string;
  /** Where relative paths start. Default: the folder of the file, or else the working folder. */
  baseDir?: string;
}
