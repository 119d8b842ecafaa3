import { statSync } from 'node:fs';
import { join } from 'node:path';
import { parseEnv } from 'node:util';
import { ProblemsError, type InputProblem } from '../validate/problems.ts';
import { readText } from './read-text.ts';

/**
 * Adds the variables of the `.env` file in `folder` to `env`, and returns `env`. Variables that
 * are set already stay. Unlike `process.loadEnvFile`, it reads what Windows tools save.
 *
 * @throws {ProblemsError} `CONFIG_INVALID` if the file is there and cannot be read.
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

// Python users name a folder .env, and a service's user may be unable to enter its working folder.
function isFile(path: string): boolean {
  try {
    return !statSync(path).isDirectory();
  } catch {
    return false;
  }
}
