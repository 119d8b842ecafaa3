import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf } from '../../errors.ts';
import { readJsonDocument, type JsonDocument } from './json-document.ts';
import type { InputProblem } from '../validate/problems.ts';

const DEFAULT_NAMES = ['json', 'jsonc', 'js', 'mjs', 'ts', 'mts'].map(
  (end) => `leasehold.config.${end}`,
);

/** The named file, or the one with a default name in `cwd`, if there is any. */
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

/** What a JSON file holds or a script exports, unchecked. Undefined after adding to `problems`. */
export async function readConfigFile(
  file: string,
  problems: InputProblem[],
): Promise<Partial<JsonDocument> | undefined> {
  if (!/\.[cm]?[jt]s$/.test(file)) return readJsonDocument(file, problems);
  const refuse = (message: string): undefined => void problems.push({ file, path: '', message });
  if (!existsSync(file)) return refuse('does not exist');
  try {
    const exported = (await import(pathToFileURL(file).href)) as { default?: unknown };
    return exported.default === undefined
      ? refuse('has no default export')
      : { value: exported.default };
  } catch (error) {
    // Further lines, and the stack, can quote the source with its secrets.
    return refuse(`could not be loaded: ${messageOf(error).split('\n')[0]}`);
  }
}
