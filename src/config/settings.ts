import type { ConnectionOptions } from 'node:tls';
import type { AuthSettings } from './auth-settings.ts';

export type LogLevel = 'fatal' | 'error' | 'warn' | 'info' | 'debug' | 'trace' | 'silent';

/** Asked at each connect, for credentials that rotate. */
export type PasswordSource = (login: {
  host: string;
  port: number;
  database: string;
  user: string;
}) => string | Promise<string>;

/** A parsed connection string. Nothing in it falls back to the environment. */
export interface Address {
  /** A host name, an IP address without brackets, or the folder of a socket. */
  host: string;
  port: number;
  database: string;
  user: string;
  /** Empty when there is none. Give `pg` a function then, or it reads `PGPASSWORD` and `.pgpass`. */
  password: string | PasswordSource;
  ssl: false | ConnectionOptions;
  /** `sslmode=prefer`: connect without TLS when the server offers none. */
  sslOptional?: boolean;
}

export interface ServerSettings {
  /** From `url`: the login that creates storage and runs migrations. */
  owner: Address;
  /** From `requestUrl`: a restricted login for requests, perhaps behind PgBouncer. */
  request: Address | undefined;
  /** Where the streaming replicas are. Requests use their own login there. */
  replicas: Address[];
  maxConnections: number;
  preparedStatements: boolean;
}

export interface TenantLimits {
  maxContexts?: number;
  maxConnections?: number;
  maxWaiting?: number;
  statementTimeoutMs?: number;
  requestsPerSecond?: number;
  logLevel?: LogLevel;
}

/** A named way to use a context. */
export interface ContextConfiguration {
  /** No change tracking, every write throws `READ_ONLY`, and reads may go to a replica. */
  readOnly?: boolean;
  /** Set to false to keep a read-only context on the primary. */
  replica?: boolean;
  statementTimeoutMs?: number;
}

export interface ConnectionSettings {
  connectTimeoutMs: number;
  idleTimeoutMs: number;
  maxLifetimeMs: number;
  checkAfterIdleMs: number;
  /** Prepared statements kept per connection. */
  maxStatements: number;
  /** The budget of a host that only tenants' connection strings name. */
  maxPerHost: number;
  maxReplicaLagMs: number;
  /** Hosts that a tenant's connection string may name. Any, when unset. */
  allowedHosts: string[] | undefined;
  /** PEM text of the certificate authorities for any address that has none of its own. */
  ca?: string;
  /** For tenants' connection strings that have no password. Only set with `allowedHosts`. */
  password?: PasswordSource;
}

/** The options of `@fastify/cors` that JSON can hold. */
export interface CorsSettings {
  /** Origins such as `https://app.example.com`. `"*"` or `true` allows any. */
  origin: string | string[] | true;
  /** Default: every method that the API uses. */
  methods?: string[];
  /** Default: the headers that the browser asks for. */
  allowedHeaders?: string[];
  /** Reply headers that scripts may read. */
  exposedHeaders?: string[];
  /** Lets browsers send cookies. Needs named origins. */
  credentials?: boolean;
  /** Seconds for which a browser may keep a preflight's answer. */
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
  control: Address;
  secretKeys: Buffer[];
  servers: Record<string, ServerSettings>;
  connections: ConnectionSettings;
  pool: PoolSettings;
  /** For tenants that set none of their own. */
  limits: TenantLimits & { statementTimeoutMs: number };
  registry: { maxCachedTenants: number; maxStaleMs: number };
  http: {
    bodyLimitBytes: number;
    maxJsonDepth: number;
    requestTimeoutMs: number;
    cors?: CorsSettings;
  };
  auth: AuthSettings;
  /** Always has `read-only`. */
  configurations: Record<string, ContextConfiguration>;
  logLevel: LogLevel;
  slowQueryMs: number;
  shutdownTimeoutMs: number;
  /** Absolute paths, package names or module objects. */
  modules: unknown[];
  /** The absolute path of a file of tenants to create at start. */
  tenantsFile: string | undefined;
  /** The folder that package names in `modules` are resolved from. */
  baseDir: string;
}
