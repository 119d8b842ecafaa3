import { statSync } from 'node:fs';
import { join } from 'node:path';
import { parseEnv } from 'node:util';
import { ProblemsError, type InputProblem } from '../validate/problems.ts';
import { readText } from './read-text.ts';

/**
 * Adds the variables of the `.env` file in `folder` to `env`, and returns `env`. Variables that are
 * already set keep their values. Unlike `process.loadEnvFile`, this also reads UTF-16 and
 * byte-order marks, which Windows tools write.
 *
 * @throws {ProblemsError} `CONFIG_INVALID` if the file exists but cannot be read.
 */
export async function loadEnv(
  folder = process.cwd(),
  env: NodeJS.ProcessEnv = process.env,
): Promise<NodeJS.ProcessEnv> {
  const file = join(folder, '.env');
  if (!isFile(file)) return env;
  const problems: InputProblem[] = [];
  const text = await readText(file, problems);
  if (text === undefined || problems.length > 0) {
    throw new ProblemsError('CONFIG_INVALID', 'The environment file', problems);
  }
  for (const [name, value] of Object.entries(parseEnv(text))) env[name] ??= value;
  return env;
}

// Two cases count as having no `.env` file: `.env` is a folder, as Python virtual environments
// often are, or the process has no permission to look in the folder.
function isFile(path: string): boolean {
  try {
    return !statSync(path).isDirectory();
  } catch {
    return false;
  }
}
