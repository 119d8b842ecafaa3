import type { LeaseholdConfig } from '../../config/config.ts';
import {
  loadPartialConfig,
  type OmittedSetting,
  type PartialConfig,
} from '../../config/files/load-config.ts';
import { messageOf } from '../../errors.ts';
import { localIssuer } from '../../auth/local-issuer.ts';
import { printError } from '../output.ts';
import type { DevKeys, DevProject } from './data-folder.ts';

/** `leasehold dev` ignores these settings, because they point to a real deployment's data. */
const DEPLOYMENT_SETTINGS = [
  'servers',
  'controlUrl',
  'controlPassword',
  'secretKeys',
  'tenantsFile',
] as const;

/**
 * Reads the project's configuration without the deployment settings, and adds the `--module`
 * modules.
 */
export async function readDevSettings({
  cwd,
  config: file,
  modules,
}: DevProject): Promise<PartialConfig> {
  const loadWithout = (...more: OmittedSetting[]): Promise<PartialConfig> =>
    loadPartialConfig({ cwd, file, omit: [...DEPLOYMENT_SETTINGS, ...more] });
  const settings = await loadWithout().catch(async (error) => {
    // Issuers often need variables that only a deployment has. The rest of `auth` still applies.
    const rest = await loadWithout('auth.issuers').catch(() => loadWithout('auth'));
    printError(`Only development tokens are accepted. ${messageOf(error)}`);
    return rest;
  });
  const added = new Set(modules.filter((module) => !settings.modules.includes(module)));
  return { ...settings, modules: [...settings.modules, ...added] };
}

export function devConfig(
  settings: PartialConfig,
  keys: DevKeys,
  databaseUrl: string,
): LeaseholdConfig {
  const issuers = [...(settings.auth?.issuers ?? []), localIssuer(keys.signingKey)];
  // The API reference, the demo data and `leasehold load` send their tokens with `Bearer`.
  const schemes = [...new Set([...(settings.auth?.schemes ?? []), 'Bearer'])];
  return {
    warnUnflushed: true,
    ...settings,
    secretKeys: [keys.secretKey],
    servers: { main: { url: `${databaseUrl}?sslmode=disable` } },
    auth: { ...settings.auth, issuers, schemes },
  };
}
