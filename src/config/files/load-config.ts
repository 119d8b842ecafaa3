import { dirname, resolve } from 'node:path';
import { findConfigFile, readConfigFile } from './config-file.ts';
import { configSchema } from '../config-schema.ts';
import {
  configFromVariables,
  misspelledVariables,
  variableFor,
  type IsSetByFile,
} from './env-variables.ts';
import type { LeaseholdConfig } from '../config.ts';
import { applySchema, normalizeKey } from '../validate/apply-schema.ts';
import { isRecord } from '../validate/is-record.ts';
import { loadEnv } from './load-env.ts';
import {
  formatPath,
  isWithin,
  ProblemsError,
  reportOncePerValue,
  type KeyPath,
  type InputProblem,
  type ReportProblem,
} from '../validate/problems.ts';
import { buildSettings } from '../resolve-config.ts';
import { resolvePaths } from '../resolve-paths.ts';

export interface LoadConfigOptions {
  /** Default: `leasehold.config.json`, `.js` or `.ts` in `cwd`, if there is one. */
  file?: string;
  /**
   * The environment to read. The variables of `.env` are added to this object, so configuration
   * scripts and tenants files see them too. Default `process.env`.
   */
  env?: NodeJS.ProcessEnv;
  cwd?: string;
}

export type OmittedSetting = keyof LeaseholdConfig | 'auth.issuers';

export interface LoadPartialConfigOptions extends LoadConfigOptions {
  /**
   * Settings that the caller supplies itself. They are skipped in the file, so a `${NAME}` in them
   * need not be set.
   */
  omit?: OmittedSetting[];
}

/** A configuration in which required settings may be missing. */
export type PartialConfig = Partial<LeaseholdConfig> &
  Required<Pick<LeaseholdConfig, 'modules' | 'baseDir'>>;

/**
 * Loads the configuration for the CLI: the settings in the file, and environment variables for
 * those that the file does not set. The result has absolute paths, and passes the checks of
 * `resolveConfig`.
 *
 * @throws {ProblemsError} `CONFIG_INVALID`, listing every problem with its file and line, or with
 * its variable.
 */
export async function loadConfig(options: LoadConfigOptions = {}): Promise<LeaseholdConfig> {
  const config = await loadFromFileAndEnv(options, (merged, report) =>
    buildSettings(merged, '', report),
  );
  return config as LeaseholdConfig;
}

/**
 * Like {@link loadConfig}, but checks only against the schema, so `servers` and `secretKeys` may be
 * missing. For commands such as `leasehold dev` that supply them or do not need them.
 */
export function loadPartialConfig(options: LoadPartialConfigOptions = {}): Promise<PartialConfig> {
  return loadFromFileAndEnv(options);
}

async function loadFromFileAndEnv(
  { file: named, env = process.env, cwd = process.cwd(), omit = [] }: LoadPartialConfigOptions,
  check?: (config: PartialConfig, report: ReportProblem) => unknown,
): Promise<PartialConfig> {
  const problems: InputProblem[] = [];
  const configError = (): Error => {
    problems.sort((a, b) => (a.line ?? 0) - (b.line ?? 0));
    return new ProblemsError('CONFIG_INVALID', 'The configuration', problems);
  };
  const file = findConfigFile(named, cwd, problems);
  await loadEnv(cwd, env);
  if (file) await loadEnv(dirname(file), env);
  const document = file ? await readConfigFile(file, problems) : { value: {} };
  if (!document) throw configError();
  if (!isRecord(document.value)) {
    problems.push({ file, path: '', message: 'must hold an object of settings' });
    throw configError();
  }

  const reportInFile: ReportProblem = (path, message) => {
    problems.push({ file, line: document.lineOf?.(path), path: formatPath(path), message });
  };
  const refused: KeyPath[] = [];
  const omitted = omit.map((name) => name.split('.'));
  const kept = omitted.reduce<unknown>(without, document.value);
  const fromFile = applySchema(configSchema, kept, {
    tolerant: true,
    env,
    report(path, message) {
      refused.push(path);
      reportInFile(path, message);
    },
  }) as Partial<LeaseholdConfig>;
  const baseDir = resolve(file ? dirname(file) : cwd, fromFile.baseDir ?? '');
  resolvePaths(fromFile, baseDir);

  const wasRefused = (path: KeyPath): boolean => refused.some((outer) => isWithin(path, outer));
  const isSet: IsSetByFile = (path) =>
    omitted.some((outer) => isWithin(path, outer)) ||
    valueAt(fromFile, path) !== undefined ||
    wasRefused(path);
  const report = reportOncePerValue((path, message) => {
    const variable = variableFor(path, isSet);
    if (variable) problems.push({ path: `${variable} (${formatPath(path)})`, message });
    else if (!wasRefused(path)) reportInFile(path, message);
  });
  const fromVariables = configFromVariables(env, isSet, report);
  resolvePaths(fromVariables, cwd);
  if (!file) problems.push(...misspelledVariables(env));

  const config = {
    modules: ['leasehold/commerce'],
    ...(merge(fromVariables, fromFile) as object),
    baseDir,
  };
  check?.(config, report);
  if (problems.length > 0) throw configError();
  return config;
}

/** A copy of `value` without the setting at `path`, in whatever letter case it was typed. */
function without(value: unknown, [first = '', ...rest]: string[]): unknown {
  if (!isRecord(value)) return value;
  const entries = Object.entries(value).flatMap(([key, inner]): [string, unknown][] => {
    if (normalizeKey(key) !== normalizeKey(first)) return [[key, inner]];
    return rest.length > 0 ? [[key, without(inner, rest)]] : [];
  });
  return Object.fromEntries(entries);
}

function valueAt(value: unknown, path: KeyPath): unknown {
  return path.reduce((parent, step) => (isRecord(parent) ? parent[step] : undefined), value);
}

/** Merges two objects recursively. Where both have a value, `over` wins. */
function merge(under: unknown, over: unknown): unknown {
  if (!isRecord(under) || !isRecord(over)) return over ?? under;
  const keys = Object.keys({ ...under, ...over });
  return Object.fromEntries(keys.map((key) => [key, merge(under[key], over[key])]));
}
