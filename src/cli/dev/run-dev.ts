import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer as createSocketServer } from 'node:net';
import { join, resolve } from 'node:path';
import { LogController, type FastifyInstance } from 'fastify';
import { readTenantsFile } from '../../config/files/tenants-file.ts';
import { migrateIfBehind } from '../../fleet/admin/migrate-if-behind.ts';
import { createServer } from '../../http/create-server.ts';
import { runtimeOf } from '../../http/plugin.ts';
import { startPostgres } from '../../embedded/start-postgres.ts';
import { PACKAGE_ROOT } from '../manifest.ts';
import { readableLog } from '../readable-log.ts';
import { listenFailure } from '../serve/listen-failure.ts';
import { untilStopped } from '../serve/until-stopped.ts';
import { DataFolder } from './data-folder.ts';
import { addDemoData } from './demo-data.ts';
import { devConfig, readDevSettings } from './dev-config.ts';
import { printWelcome } from './welcome.ts';

export interface DevOptions {
  port?: number;
  dataDir?: string;
  tenants?: string;
  module?: string[];
  config?: string;
}

const HOST = '127.0.0.1';
const DEFAULT_PORT = 3000;
const EXAMPLES = join(PACKAGE_ROOT, 'tenants.example.json');

export async function runDev(options: DevOptions): Promise<void> {
  const modules = (options.module ?? []).map((name) => (existsSync(name) ? resolve(name) : name));
  const project = { cwd: process.cwd(), config: options.config, modules };
  const settings = await readDevSettings(project);
  const listen = { host: HOST, port: options.port ?? settings.listen?.port ?? DEFAULT_PORT };
  const tenantsFile = resolve(options.tenants ?? EXAMPLES);
  // The tenants file and the port are checked early, because PostgreSQL takes seconds to start.
  const listed = await readTenantsFile(tenantsFile);
  await checkPortIsFree(listen);

  const folder = new DataFolder(options.dataDir);
  const keys = await folder.create();
  const postgres = await startPostgres({ dataDir: folder.postgres });
  const stopPostgres = (): Promise<void> => folder.markStopped().finally(() => postgres.stop());
  let app: FastifyInstance | undefined;
  try {
    app = await createServer(
      { ...devConfig(settings, keys, postgres.url), tenantsFile },
      {
        logger: { level: settings.logLevel ?? 'warn', stream: readableLog },
        logController: new LogController({ disableRequestLogging: true }),
      },
    );
    await app.ready();
    await migrate(app);
    if (tenantsFile === EXAMPLES) await addDemoData(app, folder, listed);
    const origin = await app.listen(listen).catch((error) => {
      throw listenFailure(error, listen, '--port');
    });
    // Start-up logged only warnings. From here on, the modules' info lines are shown too.
    app.log.level = settings.logLevel ?? 'info';
    const stopped = untilStopped(app, stopPostgres);
    const { adminScope } = runtimeOf(app).settings.auth;
    const databaseUrl = postgres.url;
    await folder.markRunning({ pid: process.pid, origin, databaseUrl, adminScope, project });
    await printWelcome(app, folder, origin, postgres.choice);
    await stopped;
  } finally {
    await app?.close();
    await stopPostgres();
  }
}

async function migrate(app: FastifyInstance): Promise<void> {
  const [first, ...others] = (await migrateIfBehind(runtimeOf(app), 'leasehold dev')).failures;
  if (!first) return;
  const rest = others.length > 0 ? ` and ${others.length} more` : '';
  throw new Error(`Could not bring ${first.target}${rest} up to date. ${first.cause}`);
}

async function checkPortIsFree(listen: { host: string; port: number }): Promise<void> {
  const server = createSocketServer((socket) => socket.destroy());
  await once(server.listen(listen), 'listening').catch((error) => {
    throw listenFailure(error, listen, '--port');
  });
  await server[Symbol.asyncDispose]();
}
