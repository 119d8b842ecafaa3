import { resolve } from 'node:path';
import { loadConfig } from '../../config/files/load-config.ts';
import { createServer } from '../../http/create-server.ts';
import { runtimeOf } from '../../http/plugin.ts';
import { LOCAL_ISSUER } from '../../auth/local-issuer.ts';
import { listenFailure } from './listen-failure.ts';
import { untilStopped } from './until-stopped.ts';

export interface ServeOptions {
  config?: string;
  tenants?: string;
}

export async function runServe({ config: file, tenants }: ServeOptions): Promise<void> {
  const config = await loadConfig({ file });
  const issuers = config.auth?.issuers ?? [];
  if (issuers.length === 0 && !config.auth?.authenticate) {
    throw new Error(
      'No issuer is configured, so every token would be refused. Set LEASEHOLD_ISSUER and ' +
        'LEASEHOLD_AUDIENCE, or auth.issuers or auth.authenticate in the configuration. To try ' +
        'Leasehold without an identity provider, run "leasehold dev".',
    );
  }
  if (issuers.some(({ issuer }) => issuer === LOCAL_ISSUER)) {
    throw new Error(`The issuer ${LOCAL_ISSUER} is for development only. Remove it.`);
  }
  const app = await createServer(tenants ? { ...config, tenantsFile: resolve(tenants) } : config);
  const { listen } = runtimeOf(app).settings;
  try {
    await app.ready();
    await app.listen(listen).catch((error) => {
      throw listenFailure(error, listen, 'PORT or listen.port');
    });
  } catch (error) {
    await app.close();
    throw error;
  }
  await untilStopped(app);
}
