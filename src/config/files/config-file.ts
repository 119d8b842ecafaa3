import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf } from '../../errors.ts';
import { readJsonDocument, type JsonDocument } from './json-document.ts';
import type { InputProblem } from '../validate/problems.ts';

const DEFAULT_NAMES = ['json', 'jsonc', 'js', 'mjs', 'ts', 'mts'].map(
  (extension) => `leasehold.config.${extension}`,
);

/** The path of the `named` file, or else of the file in `cwd` that has a default name, if any. */
export function findConfigFile(
  named: string | undefined,
  cwd: string,
  problems: InputProblem[],
): string | undefined {
  if (named !== undefined) return resolve(cwd, named);
  const found = DEFAULT_NAMES.filter((name) => existsSync(join(cwd, name)));
  if (found.length > 1) {
    problems.push({
      path: '',
      message: `${found.join(' and ')} are both here; remove one, or choose with --config`,
    });
  }
  return found[0] && resolve(cwd, found[0]);
}

/**
 * Reads a JSON file, or a script's default export, without validating the settings. If the file
 * cannot be read, adds the reason to `problems` and returns undefined.
 */
export async function readConfigFile(
  file: string,
  problems: InputProblem[],
): Promise<Partial<JsonDocument> | undefined> {
  if (!/\.[cm]?[jt]s$/.test(file)) return readJsonDocument(file, problems);
  const refuse = (message: string): undefined => {
    problems.push({ file, path: '', message });
  };
  if (!existsSync(file)) return refuse('does not exist');
  try {
    const exported = (await import(pathToFileURL(file).href)) as { default?: unknown };
    return exported.default === undefined
      ? refuse('has no default export')
      : { value: exported.default };
  } catch (error) {
    // Keep only the first line: later lines and the stack may quote source code that holds secrets.
    return refuse(`could not be loaded: ${messageOf(error).split('\n')[0]}`);
  }
}
