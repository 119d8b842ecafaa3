// A child process of the application, and the parent of PostgreSQL. Its IPC channel closes when the
// application ends, even by kill -9. It then stops the server and removes the temporary files.
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { messageOf } from '../errors.ts';
import { accountFor } from './account.ts';
import { choosePostgres, type ChosenPostgres, type PostgresChoice } from './choose-postgres.ts';
import { ensureCluster } from './ensure-cluster.ts';
import { freePort } from './free-port.ts';
import { clearLeftovers } from './clear-leftovers.ts';
import { startPostmaster, type PostgresSettings, type StopMode } from './postmaster.ts';
import { searchPath, type SearchPath } from './search-path.ts';

export interface SupervisorJob {
  dataDir: string;
  temporary: boolean;
  port?: number;
  password?: string;
  settings?: PostgresSettings;
  searchPath?: SearchPath;
}

export type SupervisorReport =
  { url: string; port: number; choice: PostgresChoice } | { error: string };

const stopping = new AbortController();
const stop = (mode: StopMode): void => stopping.abort(mode);

function report(message: SupervisorReport): Promise<unknown> {
  return new Promise((resolve) => process.send?.(message, resolve));
}

async function supervise(job: SupervisorJob): Promise<void> {
  const { dataDir, settings = {} } = job;
  let chosen: ChosenPostgres | undefined;
  try {
    const account = await accountFor(dataDir);
    // This comes first, so that the folder is left unchanged when no version can open it.
    chosen = await choosePostgres(dataDir, account, job.searchPath ?? searchPath());
    const { choice } = chosen;
    await clearLeftovers(dataDir, choice.binDir);
    const options = { dataDir, account, binDir: choice.binDir, signal: stopping.signal };
    const password = await ensureCluster(options, {
      majorVersion: parseInt(choice.version),
      password: job.password,
      durable: !job.temporary,
    });
    const port = await freePort(job.port);
    const { exited } = await startPostmaster(options, port, settings);
    const login = `postgres:${encodeURIComponent(password)}`;
    await report({ url: `postgres://${login}@127.0.0.1:${port}/postgres`, port, choice });
    await exited;
  } catch (error) {
    await report({ error: messageOf(error) });
  } finally {
    await chosen?.close?.();
    if (job.temporary) await rm(dataDir, { recursive: true, force: true, maxRetries: 5 });
  }
}

for (const event of ['disconnect', 'SIGINT', 'SIGTERM']) process.on(event, () => stop('fast'));
const [job] = (await once(process, 'message')) as [SupervisorJob];
process.on('message', (mode) => stop(mode as StopMode));
if (!process.connected) stop('fast');
await supervise(job);
process.exit();
