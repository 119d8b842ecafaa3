// The process between the application and PostgreSQL. Its channel closes however the application
// ends, kill -9 included, so someone is always left to stop the server and remove temporary files.
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { messageOf } from '../errors.ts';
import { accountFor } from './account.ts';
import { openBinaries, type Binaries } from './binaries.ts';
import { ensureCluster } from './cluster.ts';
import { freePort } from './free-port.ts';
import { clearLeftovers } from './leftovers.ts';
import { startPostmaster, type PostgresSettings, type StopMode } from './postmaster.ts';

export interface KeeperJob {
  dataDir: string;
  temporary: boolean;
  port?: number;
  password?: string;
  settings?: PostgresSettings;
}

export type KeeperReport = { url: string; port: number } | { error: string };

const stopping = new AbortController();
const stop = (mode: StopMode): void => stopping.abort(mode);

function report(message: KeeperReport): Promise<unknown> {
  return new Promise((resolve) => process.send?.(message, resolve));
}

async function keep(job: KeeperJob): Promise<void> {
  const { dataDir, settings = {} } = job;
  let binaries: Binaries | undefined;
  try {
    await clearLeftovers(dataDir);
    const account = await accountFor(dataDir);
    binaries = await openBinaries(dataDir, account);
    const site = { dataDir, account, binDir: binaries.binDir, signal: stopping.signal };
    const password = await ensureCluster(site, job.password, !job.temporary);
    const port = await freePort(job.port);
    const { exited } = await startPostmaster(site, port, settings);
    const login = `postgres:${encodeURIComponent(password)}`;
    await report({ url: `postgres://${login}@127.0.0.1:${port}/postgres`, port });
    await exited;
  } catch (error) {
    await report({ error: messageOf(error) });
  } finally {
    await binaries?.close();
    if (job.temporary) await rm(dataDir, { recursive: true, force: true, maxRetries: 5 });
  }
}

for (const event of ['disconnect', 'SIGINT', 'SIGTERM']) process.on(event, () => stop('fast'));
const [job] = (await once(process, 'message')) as [KeeperJob];
process.on('message', (mode) => stop(mode as StopMode));
if (!process.connected) stop('fast');
await keep(job);
process.exit();
