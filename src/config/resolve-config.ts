import { resolve } from 'node:path';
import type { AuthSettings } from './auth-settings.ts';
import { checkAuth } from './check-auth.ts';
import { configSchema } from './config-schema.ts';
import type { LeaseholdConfig } from './config.ts';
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
 * environment. Relative paths start from `config.baseDir`, `options.baseDir` or the working folder.
 *
 * @throws {ProblemsError} `CONFIG_INVALID`, naming every setting at fault.
 */
export function resolveConfig(config: unknown, options: { baseDir?: string } = {}): Settings {
  const problems: InputProblem[] = [];
  const settings = buildSettings(config, options.baseDir ?? '', (path, message) => {
    problems.push({ path: formatPath(path) || 'it', message });
  });
  if (!settings) throw new ProblemsError('CONFIG_INVALID', 'The configuration', problems);
  return settings;
}

/** {@link resolveConfig} for a caller that words the problems. Undefined if there are any. */
export function buildSettings(
  given: unknown,
  folder: string,
  onProblem: ReportProblem,
): Settings | undefined {
  const faulty = new Set<unknown>();
  const report = reportOncePerValue((path, message) => {
    faulty.add(path[0]);
    onProblem(path, message);
  });
  const config = applySchema(configSchema, given, { report, defaults: true }) as
    Partial<LeaseholdConfig> | undefined;
  if (!config) return undefined;

  const baseDir = resolve(folder, config.baseDir ?? '');
  resolvePaths(config, baseDir);
  if (!faulty.has('servers') && Object.keys(config.servers ?? {}).length === 0) {
    report(['servers'], 'is required, to name at least one server');
  }
  checkCombinations(config, report);
  const { control, servers, ca } = resolveAddresses(config, baseDir, report);
  if (!faulty.has('auth')) {
    for (const { path, message } of checkAuth(config.auth as AuthSettings))
      report(['auth', ...path], message);
  }
  if (faulty.size > 0) return undefined;

  const { listen, auth, connections, pool, limits, registry, http, configurations } = config;
  return {
    listen,
    control,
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
    logLevel: config.logLevel,
    slowQueryMs: config.slowQueryMs,
    shutdownTimeoutMs: config.shutdownTimeoutMs,
    modules: config.modules?.flat(),
    tenantsFile: config.tenantsFile,
    baseDir,
  } as Settings;
}

function checkCombinations(config: Partial<LeaseholdConfig>, report: ReportProblem): void {
  const { secretKeys, connections, configurations = {}, http } = config;
  if (!secretKeys) report(['secretKeys'], 'is required; make a key with `openssl rand -base64 32`');
  if (connections?.password && !connections.allowedHosts) {
    report(
      ['connections', 'password'],
      'needs connections.allowedHosts, or any host could collect it',
    );
  }
  for (const [name, { readOnly = name === 'read-only', replica }] of Object.entries(
    configurations,
  )) {
    if (name === 'read-only' && !readOnly)
      report(['configurations', name, 'readOnly'], 'cannot be false');
    else if (replica && !readOnly) report(['configurations', name, 'replica'], 'needs readOnly');
  }
  if (http?.cors) {
    const { origin, credentials } = http.cors;
    if (credentials && [origin].flat().some((entry) => entry === true || entry === '*')) {
      report(
        ['http', 'cors', 'credentials'],
        'needs named origins, or any site could act for a user',
      );
    }
  }
}
