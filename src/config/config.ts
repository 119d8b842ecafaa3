import type { AuthConfig } from './auth-config.ts';
import type { OrmOptions } from './orm-options.ts';
import type { FormatError } from './error-format.ts';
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
   * The connection string of an existing database, with the login that creates tenants' storage and
   * runs migrations. This database holds the `shared` and `schema` tenants. `database` tenants get
   * their own database on the same server.
   */
  url: string;
  /**
   * The connection string that requests use: a restricted login, possibly through PgBouncer. If
   * unset, Leasehold creates a restricted role itself.
   */
  requestUrl?: string;
  /** Connection strings of streaming replicas, for read-only contexts. */
  replicas?: string[];
  /** Supplies the password of `url` for each new connection, for credentials that rotate. */
  password?: PasswordSource;
  /** Supplies the password of `requestUrl` for each new connection. */
  requestPassword?: PasswordSource;
  /** The CA certificate for `url`, `requestUrl` and `replicas`: PEM text or a PEM file's path. */
  ca?: string;
  /**
   * The most connections that this instance opens to the server, across all databases. Default 20.
   */
  maxConnections?: number;
  /**
   * Set to false to send no named prepared statements. A pooler that does not support them is
   * detected automatically. Default true.
   */
  preparedStatements?: boolean;
}

/** How physical connections are opened and kept. */
export interface ConnectionsConfig {
  /** The time limit for opening a connection and logging in. Default 3,000. */
  connectTimeoutMs?: number;
  /**
   * How long start-up and commands wait for a server that is starting or waking. With 0 they try
   * once. Default 20,000.
   */
  wakeTimeoutMs?: number;
  /** A connection that is idle for this long is closed. Default 60,000. */
  idleTimeoutMs?: number;
  /** A connection of this age is replaced once it is free. Default 1,800,000. */
  maxLifetimeMs?: number;
  /** A connection that was idle for this long is checked before use. Default 5,000. */
  checkAfterIdleMs?: number;
  /** How many prepared statements each connection keeps. Default 256. */
  maxStatements?: number;
  /**
   * The most connections to a host that is not in `servers` and appears only in tenants' connection
   * strings. Default 10.
   */
  maxPerHost?: number;
  /** A replica that lags by more than this gets no reads. Default 5,000. */
  maxReplicaLagMs?: number;
  /**
   * The hosts that a tenant's connection string may name, each as `host`, `*.domain` or
   * `host:port`. Default: any host.
   */
  allowedHosts?: string[];
  /**
   * The CA certificate for every connection string that has none of its own, including those of
   * tenants: PEM text or a PEM file's path.
   */
  ca?: string;
  /** Supplies the password for tenants' connection strings that have none. Needs `allowedHosts`. */
  password?: PasswordSource;
}

/**
 * The options of the plugin, and the content of `leasehold.config.json`.
 *
 * ```ts
 * import type { LeaseholdConfig } from 'leasehold';
 *
 * const config: LeaseholdConfig = {
 *   servers: { main: { url: 'postgres://owner@localhost/app' } },
 *   secretKeys: [process.env.SECRET_KEY ?? ''],
 *   auth: { issuers: [{ issuer: 'https://login.example.com', audience: 'my-api' }] },
 *   modules: ['./notes.ts'],
 * };
 * ```
 */
export interface LeaseholdConfig {
  /** Where `leasehold serve` listens. */
  listen?: {
    /** Default `127.0.0.1`. In a container, use `0.0.0.0`. */
    host?: string;
    /** Default 3000. With 0, the system picks one. */
    port?: number;
  };
  /**
   * The connection string of the registry's database. Default: the first server's `url`, with its
   * `password` and `ca`.
   */
  controlUrl?: string;
  /** Supplies the password of `controlUrl` for each new connection. */
  controlPassword?: PasswordSource;
  /**
   * The keys that encrypt stored secrets, each 32 bytes in base64. The first key encrypts, and any
   * of them can decrypt.
   */
  secretKeys: string[];
  /** The servers by name. A tenant that names no server is placed on the first. */
  servers: Record<string, ServerConfig>;
  /** How callers are identified, and how a request names its tenant. */
  auth?: AuthConfig;
  /** How physical connections are opened and kept. */
  connections?: ConnectionsConfig;
  /** The one pool of contexts that all tenants share. */
  pool?: {
    /** How many contexts may be leased at once. Default 1,024. */
    maxContexts?: number;
    /** How many callers may wait for a context. Default 4,096. */
    maxWaiting?: number;
    /** How long a caller may wait for a context. Default 5,000. */
    acquireTimeoutMs?: number;
    /** A lease that is held for longer is logged, along with who holds it. Default 30,000. */
    leakWarningMs?: number;
  };
  /** The limits of tenants that set none of their own. `statementTimeoutMs` defaults to 30,000. */
  limits?: TenantLimits;
  /** The cache of the registry. */
  registry?: {
    /** How many tenants are cached in memory. Default 50,000. */
    maxCachedTenants?: number;
    /** How long cached tenants are served while the registry is unreachable. Default 300,000. */
    maxStaleMs?: number;
  };
  /** Limits on HTTP requests, and CORS. */
  http?: {
    /** The size limit of a request body. Default 1,048,576. */
    bodyLimitBytes?: number;
    /** How deeply a JSON body may be nested. Default 32. */
    maxJsonDepth?: number;
    /** The time limit of one request. Default 60,000. */
    requestTimeoutMs?: number;
    /** Lets browsers call from other origins. Off by default. */
    cors?: CorsSettings | false;
  };
  /**
   * Gives errors the application's own format, on its routes with `config.leasehold` and in modules
   * that have no `formatError`. Admin routes keep problem documents.
   */
  formatError?: FormatError;
  /** Named sets of options for a context. `read-only` is always defined. */
  configurations?: Record<string, ContextConfiguration>;
  /** MikroORM's options, for every model. One that would break isolation stops start-up. */
  orm?: OrmOptions;
  /**
   * Logs a warning when a lease ends with changes to entities that were never flushed. Default
   * false, but true under `leasehold dev` and in `createTestApp`.
   */
  warnUnflushed?: boolean;
  /** Default `info`. */
  logLevel?: LogLevel;
  /** A statement that takes longer is logged. Default 1,000. */
  slowQueryMs?: number;
  /** How long shutdown waits for running work to finish. Default 10,000. */
  shutdownTimeoutMs?: number;
  /**
   * The modules to load, as paths, package names or module objects. The CLI defaults to
   * `["leasehold/commerce"]`.
   */
  modules?: (string | object)[];
  /** The path of a tenants file. Its tenants that were never registered are created at start-up. */
  tenantsFile?: string;
  /**
   * The folder that relative paths are resolved from. Default: the folder of the configuration
   * file, or else the working folder.
   */
  baseDir?: string;
}
