import { resolve } from 'node:path';
import type { AuthSettings } from './auth-settings.ts';
import { checkAuth } from './check-auth.ts';
import { configSchema } from './config-schema.ts';
import type { LeaseholdConfig } from './config.ts';
import { checkOrmOptions } from './orm-options.ts';
import { resolveAddresses } from './resolve-addresses.ts';
import { resolvePaths } from './resolve-paths.ts';
import type { Settings } from './settings.ts';
import { applySchema } from './validate/apply-schema.ts';
import {
  formatPath,
  ProblemsError,
  reportOncePerValue,
  type InputProblem,
  type ReportProblem,
} from './validate/problems.ts';

/**
 * Checks a {@link LeaseholdConfig} and fills in its defaults. Nothing is coerced or read from the
 * environment. Relative paths are resolved from `config.baseDir`, `options.baseDir` or the working
 * folder.
 *
 * @throws {ProblemsError} `CONFIG_INVALID`, listing every invalid setting.
 */
export function resolveConfig(config: unknown, options: { baseDir?: string } = {}): Settings {
  const problems: InputProblem[] = [];
  const settings = buildSettings(config, options.baseDir ?? '', (path, message) => {
    problems.push({ path: formatPath(path) || 'it', message });
  });
  if (!settings) throw new ProblemsError('CONFIG_INVALID', 'The configuration', problems);
  return settings;
}

/**
 * Like {@link resolveConfig}, but passes each problem to `onProblem` instead of throwing. Returns
 * undefined if there was a problem.
 */
export function buildSettings(
  given: unknown,
  folder: string,
  onProblem: ReportProblem,
): Settings | undefined {
  const invalidKeys = new Set<unknown>();
  const report = reportOncePerValue((path, message) => {
    invalidKeys.add(path[0]);
    onProblem(path, message);
  });
  const config = applySchema(configSchema, given, { report, defaults: true }) as
    Partial<LeaseholdConfig> | undefined;
  if (!config) return undefined;

  const baseDir = resolve(folder, config.baseDir ?? '');
  resolvePaths(config, baseDir);
  if (!invalidKeys.has('servers') && Object.keys(config.servers ?? {}).length === 0) {
    report(['servers'], 'is required and must list at least one server');
  }
  checkCombinations(config, report);
  const { registryAddress, servers, ca } = resolveAddresses(config, baseDir, report);
  if (!invalidKeys.has('auth')) {
    for (const { path, message } of checkAuth(config.auth as AuthSettings))
      report(['auth', ...path], message);
  }
  const orm = checkOrmOptions(config.orm ?? {}, report);
  if (invalidKeys.size > 0) return undefined;

  const { listen, auth, connections, pool, limits, registry, http, configurations } = config;
  return {
    listen,
    registryAddress,
    secretKeys: config.secretKeys?.map((key) => Buffer.from(key, 'base64')),
    servers,
    auth,
    connections: { ...connections, ca },
    pool,
    limits,
    registry,
    http: { ...http, cors: http?.cors || undefined },
    configurations: {
      ...configurations,
      'read-only': { ...configurations?.['read-only'], readOnly: true },
    },
    orm,
    warnUnflushed: config.warnUnflushed,
    formatError: config.formatError,
    logLevel: config.logLevel,
    slowQueryMs: config.slowQueryMs,
    shutdownTimeoutMs: config.shutdownTimeoutMs,
    modules: config.modules?.flat(),
    tenantsFile: config.tenantsFile,
    baseDir,
  } as Settings;
}

/** Checks the rules that `configSchema` cannot express, most of which involve two settings. */
function checkCombinations(config: Partial<LeaseholdConfig>, report: ReportProblem): void {
  const { secretKeys, connections, configurations = {}, http } = config;
  if (!secretKeys) report(['secretKeys'], 'is required; make a key with `openssl rand -base64 32`');
  if (connections?.password && !connections.allowedHosts) {
    report(
      ['connections', 'password'],
      'needs connections.allowedHosts, because otherwise the password is sent to any host that a tenant names',
    );
  }
  for (const [name, configuration] of Object.entries(configurations)) {
    const isBuiltIn = name === 'read-only';
    const { readOnly = isBuiltIn, replica } = configuration;
    if (readOnly) continue;
    if (isBuiltIn) report(['configurations', name, 'readOnly'], 'cannot be false');
    else if (replica) report(['configurations', name, 'replica'], 'needs readOnly');
  }
  if (http?.cors) {
    const { origin, credentials } = http.cors;
    if (credentials && [origin].flat().some((entry) => entry === true || entry === '*')) {
      report(
        ['http', 'cors', 'credentials'],
        'needs named origins, because otherwise any site could send requests as a signed-in user',
      );
    }
  }
}
