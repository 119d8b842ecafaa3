import { userInfo } from 'node:os';
import type { Address, PasswordSource } from '../settings.ts';
import { readConnectionParameters } from './parameters.ts';
import { tlsOptions } from './tls-options.ts';
import { ConnectionStringError } from './error.ts';

/** For a tenant's string, pass `{ ...settings.connections, trusted }`. */
export interface ConnectionStringOptions {
  /** False for a string that came over HTTP: it must name its host and user, and no file or socket. */
  trusted: boolean;
  /** PEM text, used unless the string has `sslrootcert`. */
  ca?: string;
  /** `host`, `*.domain` or a socket's folder, each with an optional `:port`. Any, when unset. */
  allowedHosts?: string[];
  /** For a string without a password. Honoured only with `allowedHosts`, as the host receives it. */
  password?: PasswordSource;
  /** The folder that relative certificate paths start from. */
  baseDir?: string;
}

/**
 * Parses a `postgres://` URL, a libpq `key=value` string or a .NET `Key=Value;` string. `PG*`
 * variables and `.pgpass` are never read. A trusted string defaults to `localhost` and the name of
 * the system user, and any string to the database named like its user.
 *
 * @throws `VALIDATION_FAILED`, with a message that quotes no part of the string.
 */
export function parseConnectionString(text: string, options: ConnectionStringOptions): Address {
  const parameters = readConnectionParameters(text, options.trusted);
  const { host = 'localhost', port, user = systemUser() } = parameters;
  const { allowedHosts } = options;
  if (allowedHosts && !allowedHosts.some((entry) => allows(entry, host, port))) {
    throw new ConnectionStringError('names a host or port that is not in connections.allowedHosts');
  }
  return {
    host,
    port,
    database: parameters.dbname ?? user,
    user,
    password: parameters.password ?? (allowedHosts && options.password) ?? '',
    ...tlsOptions({ ...parameters, host }, options),
  };
}

/** The string as a URL that is safe to show: `***` for its password, or for all of a bad string. */
export function maskConnectionString(text: string): string {
  try {
    const {
      host = '',
      port,
      user = '',
      password,
      dbname = '',
      sslmode,
    } = readConnectionParameters(text, true);
    const login = encodeURIComponent(user) + (password === undefined ? '' : ':***');
    const place = host.includes(':') ? `[${host}]` : encodeURIComponent(host);
    const query = sslmode ? `?sslmode=${sslmode}` : '';
    return `postgres://${login && `${login}@`}${place}:${port}/${encodeURIComponent(dbname)}${query}`;
  } catch {
    return '***';
  }
}

function allows(entry: string, host: string, port: number): boolean {
  const [, name = entry, onlyPort] = /^(\[.+\]|[^:]+):(\d+)$/.exec(entry) ?? [];
  if (onlyPort !== undefined && Number(onlyPort) !== port) return false;
  if (host.startsWith('/')) return host === name;
  const pattern = name.replace(/^\[(.*)\]$/, '$1').toLowerCase();
  return pattern.startsWith('*.')
    ? host.endsWith(pattern.slice(1))
    : host.toLowerCase() === pattern;
}

function systemUser(): string {
  try {
    return userInfo().username;
  } catch {
    throw new ConnectionStringError('must name a user');
  }
}
