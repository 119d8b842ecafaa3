import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdtemp, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { chownFolder } from './account.ts';
import { runProgram, type ProgramOptions } from './run-program.ts';

/** Begins the name of the folder in which initdb builds a cluster. */
export const STAGING_PREFIX = '.leasehold-initdb-';

const FIRST_MAJOR_WITH_BUILTIN_LOCALE = 17;

export interface ClusterOptions {
  /** The major version of the programs that create the cluster. */
  majorVersion: number;
  /** The superuser's password. Default: the existing cluster's, or a random one. */
  password: string | undefined;
  /** Whether to flush a new cluster to disk. */
  durable: boolean;
}

/**
 * The major version that created the data folder's cluster, or undefined if there is no cluster.
 */
export async function clusterMajorVersion(dataDir: string): Promise<number | undefined> {
  if (!existsSync(join(dataDir, 'cluster'))) return undefined;
  const file = join(dataDir, 'cluster', 'PG_VERSION');
  const text = await readFile(file, 'utf8').catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'ENOENT') throw error;
    return '';
  });
  const major = parseInt(text);
  if (major > 0) return major;
  throw new Error(`${file} is missing or damaged. Restore it, or use another data folder.`);
}

/** Creates `cluster/` in the data folder unless it exists, and returns the superuser's password. */
export async function ensureCluster(
  options: ProgramOptions,
  cluster: ClusterOptions,
): Promise<string> {
  const { dataDir, account } = options;
  if (!existsSync(join(dataDir, 'cluster'))) await createCluster(options, cluster);
  await chownFolder(join(dataDir, 'cluster'), account);

  const passwordFile = join(dataDir, 'password');
  const password = await readFile(passwordFile, 'utf8');
  if (cluster.password !== undefined && cluster.password !== password) {
    throw new Error(
      `The database in ${dataDir} was created with another password. ` +
        `Give no password, or the one in ${passwordFile}.`,
    );
  }
  return password;
}

// initdb works in a staging folder that is renamed at the end, so `cluster/` is complete or absent.
async function createCluster(options: ProgramOptions, cluster: ClusterOptions): Promise<void> {
  const { dataDir, account, signal } = options;
  const { password = randomBytes(18).toString('base64url'), durable } = cluster;
  if (!/^.+$/.test(password)) throw new Error('The password must be one line and not empty.');
  const staging = await mkdtemp(join(dataDir, STAGING_PREFIX));
  try {
    await writeFile(join(staging, 'password'), password, { mode: 0o600 });
    await chownFolder(staging, account);
    await runInitdb(options, staging, cluster);
    signal.throwIfAborted();
    await writeFile(join(dataDir, 'password'), password, { mode: 0o600, flush: durable });
    await rename(join(staging, 'cluster'), join(dataDir, 'cluster'));
  } finally {
    await rm(staging, { recursive: true, force: true, maxRetries: 5 });
  }
}

async function runInitdb(
  options: ProgramOptions,
  staging: string,
  { majorVersion, durable }: ClusterOptions,
): Promise<void> {
  const locales = localeFlags(majorVersion);
  for (const locale of locales) {
    const initdb = runProgram(options, 'initdb', staging, (folder) => [
      `--pgdata=${join(folder, 'cluster')}`,
      `--pwfile=${join(folder, 'password')}`,
      '--username=postgres',
      '--auth=scram-sha-256',
      '--encoding=UTF8',
      ...locale,
      ...(durable ? [] : ['--no-sync']),
    ]);
    options.signal.addEventListener('abort', () => initdb.child.kill());
    await initdb.exited;
    if (initdb.child.exitCode === 0) return;
    const failure = initdb.failure('Could not create a database');
    if (locale === locales.at(-1) || !failure.message.includes('invalid locale')) throw failure;
  }
}

/**
 * The locales to try, in order. All of them sort by code point. All but plain `C` also know the
 * upper and lower case of letters outside ASCII. Before the built-in provider, that takes a locale
 * of the operating system: Linux has C.UTF-8, and macOS has en_US.UTF-8.
 */
function localeFlags(majorVersion: number): string[][] {
  if (majorVersion >= FIRST_MAJOR_WITH_BUILTIN_LOCALE) {
    return [['--locale-provider=builtin', '--builtin-locale=C.UTF-8']];
  }
  return ['C.UTF-8', 'en_US.UTF-8', 'C'].map((name) => ['--lc-collate=C', `--lc-ctype=${name}`]);
}
