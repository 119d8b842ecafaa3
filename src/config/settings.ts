import type { ConnectionOptions } from 'node:tls';
import type { AuthSettings } from './auth-settings.ts';
import type { OrmOptions } from './orm-options.ts';
import type { FormatError } from './error-format.ts';

export type LogLevel = 'fatal' | 'error' | 'warn' | 'info' | 'debug' | 'trace' | 'silent';

/** Returns the password for a login. Called for each new connection, so passwords can rotate. */
export type PasswordSource = (login: {
  host: string;
  port: number;
  database: string;
  user: string;
}) => string | Promise<string>;

/** A parsed connection string. No field falls back to an environment variable. */
export interface Address {
  /** A host name, an IP address without brackets, or the folder of a socket. */
  host: string;
  port: number;
  database: string;
  user: string;
  /**
   * Empty when there is no password. In that case pass `pg` a function, because with an empty
   * string it reads `PGPASSWORD` and `.pgpass`.
   */
  password: string | PasswordSource;
  ssl: false | ConnectionOptions;
  /** `sslmode=prefer`: connect without TLS when the server offers none. */
  sslOptional?: boolean;
  /** `sslnegotiation=direct`: begin with the TLS handshake. */
  sslDirect?: boolean;
  channelBinding?: 'prefer' | 'require';
  /** `require_auth`: the ways in which the server may ask for the password. */
  authMethods?: string[];
  /** Neon's `endpoint=…`, if the host name does not carry it. */
  options?: string;
  /**
   * Set if a pooler may want a suffix after `user`. `resolve` gives the name to log in with, and
   * `basis` is the login name that the suffix is taken from.
   */
  loginName?: { basis: string; resolve(): Promise<string> };
}

export interface ServerSettings {
  /** From `url`: the login that creates storage and runs migrations. */
  owner: Address;
  /** From `requestUrl`: a restricted login for requests, perhaps behind PgBouncer. */
  request: Address | undefined;
  /** The streaming replicas. Requests connect to them with the request login. */
  replicas: Address[];
  maxConnections: number;
  preparedStatements: boolean;
}

export interface TenantLimits {
  maxContexts?: number;
  maxConnections?: number;
  maxWaiting?: number;
  statementTimeoutMs?: number;
  /** A transaction that sends nothing for this long is rolled back. No limit by default. */
  idleTransactionMs?: number;
  requestsPerSecond?: number;
  /** The rate of guests, counted apart from that of callers. Default: `requestsPerSecond`. */
  anonymousRequestsPerSecond?: number;
  logLevel?: LogLevel;
}

/** A named set of options for a context. */
export interface ContextConfiguration {
  /**
   * Turns off change tracking, makes every write throw `READ_ONLY`, and lets reads use a replica.
   */
  readOnly?: boolean;
  /** Set to false to keep a read-only context on the primary. */
  replica?: boolean;
  statementTimeoutMs?: number;
}

export interface ConnectionSettings {
  connectTimeoutMs: number;
  wakeTimeoutMs: number;
  /** When the host application stops waiting for start-up, by `performance.now()`. */
  startDeadline?: number;
  idleTimeoutMs: number;
  maxLifetimeMs: number;
  checkAfterIdleMs: number;
  /** How many prepared statements each connection keeps. */
  maxStatements: number;
  /** The most connections to a host that appears only in tenants' connection strings. */
  maxPerHost: number;
  maxReplicaLagMs: number;
  /** The hosts that a tenant's connection string may name. If unset, any host is allowed. */
  allowedHosts: string[] | undefined;
  /** PEM text of the certificate authorities for any address that has none of its own. */
  ca?: string;
  /** The password for tenants' connection strings that have none. Only set with `allowedHosts`. */
  password?: PasswordSource;
}

/** The options of `@fastify/cors` that can be written in JSON. */
export interface CorsSettings {
  /** Origins such as `https://app.example.com`. `"*"` or `true` allows any. */
  origin: string | string[] | true;
  /** Default: every method that the API uses. */
  methods?: string[];
  /** Request headers besides Leasehold's own. Default: all that the browser asks for. */
  allowedHeaders?: string | string[];
  /** Reply headers that scripts may read, besides Leasehold's own. */
  exposedHeaders?: string | string[];
  /** Lets browsers send cookies. `origin` must then list the origins, not allow any. */
  credentials?: boolean;
  /** How many seconds a browser may cache the reply to a preflight request. */
  maxAge?: number;
}

export interface PoolSettings {
  maxContexts: number;
  maxWaiting: number;
  acquireTimeoutMs: number;
  leakWarningMs: number;
}

/** The configuration, checked and with every default filled in. */
export interface Settings {
  listen: { host: string; port: number };
  registryAddress: Address;
  secretKeys: Buffer[];
  servers: Record<string, ServerSettings>;
  connections: ConnectionSettings;
  pool: PoolSettings;
  /** The limits of tenants that set none of their own. */
  limits: TenantLimits & { statementTimeoutMs: number };
  registry: { maxCachedTenants: number; maxStaleMs: number };
  http: {
    bodyLimitBytes: number;
    maxJsonDepth: number;
    requestTimeoutMs: number;
    cors?: CorsSettings;
  };
  auth: AuthSettings;
  formatError: FormatError | undefined;
  /** Always includes `read-only`. */
  configurations: Record<string, ContextConfiguration>;
  orm: OrmOptions;
  warnUnflushed: boolean;
  logLevel: LogLevel;
  slowQueryMs: number;
  shutdownTimeoutMs: number;
  /** Absolute paths, package names or module objects. */
  modules: unknown[];
  /** The absolute path of the file that lists tenants to create at start-up. */
  tenantsFile: string | undefined;
  /** The folder that package names in `modules` are resolved from. */
  baseDir: string;
}
