import { configSchema } from '../config-schema.ts';
import type { LeaseholdConfig } from '../config.ts';
import { applySchema } from '../validate/apply-schema.ts';
import { didYouMean } from '../validate/did-you-mean.ts';
import {
  isWithin,
  type KeyPath,
  type InputProblem,
  type ReportProblem,
} from '../validate/problems.ts';

const SERVER = ['servers', 'main'];
const ISSUER = ['auth', 'issuers', 0];

/** The setting that each environment variable supplies. */
export const ENV_VARIABLES: Record<string, KeyPath> = {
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

/** The variables that hold a comma-separated list. */
const LIST_VARIABLES = /_(SECRET_KEY|ALLOWED_HOSTS|AUDIENCE|CORS_ORIGINS|MODULES)$/;

/**
 * Sections that come either from the file or from variables, never from both. This keeps a stray
 * variable such as `DATABASE_URL` from changing the servers that the file lists.
 */
const UNMERGED_SECTIONS: KeyPath[] = [
  ['servers'],
  ['auth', 'issuers'],
  ['auth', 'tenantChoice'],
  ['http', 'cors'],
];

/** Whether the configuration file gives a value at `path`, even an invalid one. */
export type IsSetByFile = (path: KeyPath) => boolean;

/**
 * The name of the variable that can supply the setting at `path`. Undefined if there is no such
 * variable, or if the file sets that setting and so overrides the variable.
 */
export function variableFor(path: KeyPath, isSet: IsSetByFile): string | undefined {
  // If `servers` is missing altogether, the simplest fix is to set `DATABASE_URL`.
  const wanted = path.join() === 'servers' ? [...SERVER, 'url'] : path;
  const name = Object.entries(ENV_VARIABLES).find(([, setting]) => isWithin(wanted, setting))?.[0];
  const setting = name && ENV_VARIABLES[name];
  if (!setting) return undefined;
  const section = UNMERGED_SECTIONS.find((candidate) => isWithin(setting, candidate));
  return isSet(section ?? setting) ? undefined : name;
}

/** Reads from `env` the settings that the file does not set. An empty variable counts as unset. */
export function configFromVariables(
  env: NodeJS.ProcessEnv,
  isSet: IsSetByFile,
  report: ReportProblem,
): Partial<LeaseholdConfig> {
  const config = {};
  for (const [name, path] of Object.entries(ENV_VARIABLES)) {
    const text = env[name]?.trim();
    if (text && variableFor(path, isSet)) setAt(config, path, parseVariable(name, text));
  }
  return applySchema(configSchema, config, { tolerant: true, report }) as Partial<LeaseholdConfig>;
}

/**
 * Finds `LEASEHOLD_*` variables that look like a misspelling of a known one. Other unknown names
 * are allowed, because Kubernetes and users' own `${NAME}` references use the same prefix.
 */
export function misspelledVariables(env: NodeJS.ProcessEnv): InputProblem[] {
  // Leave out `LEASEHOLD_CA`: any other short name would count as a misspelling of it.
  const known = Object.keys(ENV_VARIABLES).filter((name) => /^LEASEHOLD_.{3}/.test(name));
  return Object.keys(env).flatMap((name) => {
    const meant =
      name.startsWith('LEASEHOLD_') && !(name in ENV_VARIABLES) && didYouMean(name, known);
    return meant && !env[meant]
      ? { path: name, message: `is unknown; did you mean ${meant}?` }
      : [];
  });
}

function parseVariable(name: string, text: string): unknown {
  if (name === 'LEASEHOLD_AUDIENCE' && text.toLowerCase() === 'false') return false;
  if (name === 'LEASEHOLD_PUBLIC_KEY') return text.replaceAll('\\n', '\n');
  return LIST_VARIABLES.test(name) ? text.split(',').filter((item) => item.trim() !== '') : text;
}

function setAt(target: object, [step = '', ...rest]: KeyPath, value: unknown): void {
  const parent = target as Record<string | number, unknown>;
  if (rest.length === 0) {
    parent[step] = value;
    return;
  }
  parent[step] ??= rest[0] === 0 ? [] : {};
  setAt(parent[step] as object, rest, value);
}
