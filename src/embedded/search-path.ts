import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, isAbsolute, join } from 'node:path';
import { PROBE_LIMITS } from './inspect-installation.ts';

/** Folders that may hold `postgres` and `initdb`. They need not exist. */
export interface SearchPath {
  /** The folders that the user's environment selects. The first usable one is taken. */
  selected: string[];
  /** Where package managers install PostgreSQL. The newest version among these is taken. */
  standard: string[];
}

const HOMEBREW_PREFIXES = ['opt/homebrew', 'usr/local', 'home/linuxbrew/.linuxbrew'];
const CONDA_ROOTS_IN_HOME = [
  'miniforge3',
  'mambaforge',
  'miniconda3',
  'anaconda3',
  'micromamba',
  '.local/share/mamba',
  '.conda',
];

/** Where to look for an installed PostgreSQL. Tests pass a made-up machine as `env` and `root`. */
export function searchPath(env = process.env, root = '/'): SearchPath {
  // A relative entry of PATH would run whatever the working folder happens to hold.
  const onPath = (env.PATH ?? '').split(delimiter).filter(isAbsolute);
  const activeConda = env.CONDA_PREFIX ? [join(env.CONDA_PREFIX, 'bin')] : [];
  const selected = [...onPath, pgConfigBinDir(env, onPath), ...activeConda].filter(isAbsolute);

  const prefixes = [
    // Debian and Ubuntu, then Red Hat.
    ...subfolders(join(root, 'usr/lib/postgresql')),
    ...subfolders(join(root, 'usr'), 'pgsql-'),
    ...HOMEBREW_PREFIXES.flatMap((prefix) => subfolders(join(root, prefix, 'opt'), 'postgresql')),
    ...subfolders(join(root, 'Applications/Postgres.app/Contents/Versions')),
    ...condaRoots(env, root).flatMap((conda) => [conda, ...subfolders(join(conda, 'envs'))]),
  ];
  return { selected, standard: prefixes.map((prefix) => join(prefix, 'bin')) };
}

/**
 * Empty without a `pg_config`. It gets the user's variables, which a version manager's shim needs.
 */
function pgConfigBinDir(env: NodeJS.ProcessEnv, onPath: string[]): string {
  if (onPath.length === 0) return '';
  const { status, stdout } = spawnSync('pg_config', ['--bindir'], {
    ...PROBE_LIMITS,
    env: { ...env, PATH: onPath.join(delimiter) },
    encoding: 'utf8',
  });
  return status === 0 ? stdout.trim() : '';
}

function condaRoots(env: NodeJS.ProcessEnv, root: string): string[] {
  const home = env.HOME ?? homeFolder();
  const inHome = CONDA_ROOTS_IN_HOME.map((name) => join(home, name));
  return [env.MAMBA_ROOT_PREFIX ?? '', ...inHome, join(root, 'opt/conda')].filter(isAbsolute);
}

function homeFolder(): string {
  try {
    return homedir();
  } catch {
    // A container may run as a user id that has no account, and so no home.
    return '';
  }
}

function subfolders(parent: string, namePrefix = ''): string[] {
  try {
    return readdirSync(parent)
      .filter((name) => name.startsWith(namePrefix))
      .map((name) => join(parent, name));
  } catch {
    return [];
  }
}
