import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdtemp, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { handOver } from './account.ts';
import { runProgram, type Site } from './run-program.ts';

export const DRAFT_PREFIX = '.leasehold-initdb-';

/** Creates `cluster/` in the data folder unless it is there, and gives the superuser's password. */
export async function ensureCluster(
  site: Site,
  wanted: string | undefined,
  durable: boolean,
): Promise<string> {
  const cluster = join(site.dataDir, 'cluster');
  if (!existsSync(cluster)) {
    await createCluster(site, wanted ?? randomBytes(18).toString('base64url'), durable);
  }
  await handOver(cluster, site.account);

  const passwordFile = join(site.dataDir, 'password');
  const password = await readFile(passwordFile, 'utf8');
  if (wanted !== undefined && wanted !== password) {
    throw new Error(
      `The database in ${site.dataDir} was created with another password. ` +
        `Give none, or the one in ${passwordFile}.`,
    );
  }
  return password;
}

// initdb works in a draft that is renamed at the end, so `cluster/` is either whole or absent.
async function createCluster(site: Site, password: string, durable: boolean): Promise<void> {
  if (!/^.+$/.test(password)) throw new Error('The password must be one line and not empty.');
  const draft = await mkdtemp(join(site.dataDir, DRAFT_PREFIX));
  try {
    await writeFile(join(draft, 'password'), password, { mode: 0o600 });
    await handOver(draft, site.account);
    const initdb = runProgram(site, 'initdb', draft, (folder) => [
      `--pgdata=${join(folder, 'cluster')}`,
      `--pwfile=${join(folder, 'password')}`,
      '--username=postgres',
      '--auth=scram-sha-256',
      '--encoding=UTF8',
      // Unicode-aware without depending on the locales that the system has installed.
      '--locale-provider=builtin',
      '--builtin-locale=C.UTF-8',
      ...(durable ? [] : ['--no-sync']),
    ]);
    site.signal.addEventListener('abort', () => initdb.child.kill());
    await initdb.exited;
    if (initdb.child.exitCode !== 0) throw initdb.failure('Could not create a database');
    site.signal.throwIfAborted();
    await writeFile(join(site.dataDir, 'password'), password, { mode: 0o600, flush: durable });
    await rename(join(draft, 'cluster'), join(site.dataDir, 'cluster'));
  } finally {
    await rm(draft, { recursive: true, force: true, maxRetries: 5 });
  }
}
