import { configSchema } from '../config-schema.ts';
import type { LeaseholdConfig } from '../config.ts';
import { conform, isRecord } from '../validate/conform.ts';
import { nearMiss } from '../validate/near-miss.ts';
import { isWithin, type Path, type Problem, type Report } from '../validate/problems.ts';

const SERVER = ['servers', 'main'];
const ISSUER = ['auth', 'issuers', 0];

/** The setting that each environment variable stands for. */
export const VARIABLES: Record<string, Path> = {
  HOST: ['listen', 'host'],
  PORT: ['listen', 'port'],
  DATABASE_URL: [...SERVER, 'url'],
  LEASEHOLD_REQUEST_URL: [...SERVER, 'requestUrl'],
  LEASEHOLD_MAX_CONNECTIONS: [...SERVER, 'maxConnections'],
  LEASEHOLD_PREPARED_STATEMENTS: [...SERVER, 'preparedStatements'],
  LEASEHOLD_REPLICA_URL: [...SERVER, 'replicas'],
  LEASEHOLD_CONTROL_URL: ['controlUrl'],
  LEASEHOLD_SECRET_KEY: ['secretKeys'],
  LEASEHOLD_CA: ['connections', 'ca'],
  LEASEHOLD_ALLOWED_HOSTS: ['connections', 'allowedHosts'],
  LEASEHOLD_ISSUER: [...ISSUER, 'issuer'],
  LEASEHOLD_AUDIENCE: [...ISSUER, 'audience'],
  LEASEHOLD_AUDIENCE_CLAIM: [...ISSUER, 'audienceClaim'],
  LEASEHOLD_JWKS_URL: [...ISSUER, 'jwksUrl'],
  LEASEHOLD_PUBLIC_KEY: [...ISSUER, 'publicKey'],
  LEASEHOLD_JWT_SECRET: [...ISSUER, 'secret'],
  LEASEHOLD_TENANT_CLAIM: [...ISSUER, 'tenantClaim'],
  LEASEHOLD_ADMIN: [...ISSUER, 'admin'],
  LEASEHOLD_ADMIN_SCOPE: ['auth', 'adminScope'],
  LEASEHOLD_TENANT_HEADER: ['auth', 'tenantChoice', 'header'],
  LEASEHOLD_MAX_CONTEXTS: ['pool', 'maxContexts'],
  LEASEHOLD_MAX_WAITING: ['pool', 'maxWaiting'],
  LEASEHOLD_ACQUIRE_TIMEOUT_MS: ['pool', 'acquireTimeoutMs'],
  LEASEHOLD_STATEMENT_TIMEOUT_MS: ['limits', 'statementTimeoutMs'],
  LEASEHOLD_SHUTDOWN_TIMEOUT_MS: ['shutdownTimeoutMs'],
  LEASEHOLD_CORS_ORIGINS: ['http', 'cors', 'origin'],
  LEASEHOLD_MODULES: ['modules'],
  LEASEHOLD_TENANTS_FILE: ['tenantsFile'],
  LEASEHOLD_LOG_LEVEL: ['logLevel'],
};

const LISTS = /_(SECRET_KEY|ALLOWED_HOSTS|AUDIENCE|CORS_ORIGINS|MODULES)$/;

/** A file that sets one of these owns all of it, so a stray variable cannot alter its servers. */
const WHOLES: Path[] = [
  ['servers'],
  ['auth', 'issuers'],
  ['auth', 'tenantChoice'],
  ['http', 'cors'],
];

/** Whether the file has, or tried to have, a value at a path. */
export type IsSet = (path: Path) => boolean;

/** The variable that supplies the setting at `path`, or would, given what the file sets. */
export function variableOf(path: Path, isSet: IsSet): string | undefined {
  // No servers at all is most simply mended by the variable for one.
  const wanted = path.join() === 'servers' ? [...SERVER, 'url'] : path;
  const name = Object.entries(VARIABLES).find(([, setting]) => isWithin(wanted, setting))?.[0];
  const setting = name && VARIABLES[name];
  if (!setting) return undefined;
  return isSet(WHOLES.find((whole) => isWithin(setting, whole)) ?? setting) ? undefined : name;
}

/** The settings that variables give and the file leaves open. An empty variable is not set. */
export function configFromVariables(
  env: NodeJS.ProcessEnv,
  isSet: IsSet,
  report: Report,
): Partial<LeaseholdConfig> {
  const config = {};
  for (const [name, path] of Object.entries(VARIABLES)) {
    const text = env[name]?.trim();
    if (text && variableOf(path, isSet)) setAt(config, path, valueOf(name, text));
  }
  return conform(configSchema, config, { tolerant: true, report }) as Partial<LeaseholdConfig>;
}

/** Only near misses are faults: Kubernetes, and users' own `${NAME}`, share the prefix. */
export function misspelledVariables(env: NodeJS.ProcessEnv): Problem[] {
  // Any short name is two letters away from CA.
  const known = Object.keys(VARIABLES).filter((name) => /^LEASEHOLD_.{3}/.test(name));
  return Object.keys(env).flatMap((name) => {
    const meant = name.startsWith('LEASEHOLD_') && !(name in VARIABLES) && nearMiss(name, known);
    return meant && !env[meant]
      ? { path: name, message: `is unknown; did you mean ${meant}?` }
      : [];
  });
}

/** `under` with the values of `over` laid on it. */
export function merge(under: unknown, over: unknown): unknown {
  if (!isRecord(under) || !isRecord(over)) return over ?? under;
  const keys = Object.keys({ ...under, ...over });
  return Object.fromEntries(keys.map((key) => [key, merge(under[key], over[key])]));
}

function valueOf(name: string, text: string): unknown {
  if (name === 'LEASEHOLD_AUDIENCE' && text.toLowerCase() === 'false') return false;
  if (name === 'LEASEHOLD_PUBLIC_KEY') return text.replaceAll('\\n', '\n');
  return LISTS.test(name) ? text.split(',').filter((item) => item.trim() !== '') : text;
}

function setAt(target: object, [step = '', ...rest]: Path, value: unknown): void {
  const holder = target as Record<string | number, unknown>;
  if (rest.length === 0) holder[step] = value;
  else setAt((holder[step] ??= rest[0] === 0 ? [] : {}), rest, value);
}
