import type { FastifyInstance } from 'fastify';
import { describeChoice, type PostgresChoice } from '../../embedded/choose-postgres.ts';
import { runtimeOf } from '../../http/plugin.ts';
import { signLocalToken } from '../../auth/local-issuer.ts';
import { printLine } from '../output.ts';
import type { DataFolder } from './data-folder.ts';
import { shopperClaims } from './shopper-claims.ts';

const TENANTS_SHOWN = 5;

const LOAD_ADOPTED_TABLES = [
  '',
  'This database does not have the tables that your module adopts. Load them at the "databaseUrl" of',
  'running.json in the data folder. Then run "leasehold adopt apply" and "leasehold tenants sync".',
];

/** Prints the server's addresses, a token and a request to try. */
export async function printWelcome(
  app: FastifyInstance,
  folder: DataFolder,
  origin: string,
  postgres: PostgresChoice,
): Promise<void> {
  const { registry, modules, settings } = runtimeOf(app);
  const tenants = await registry.tenants.list({ status: 'active', limit: TENANTS_SHOWN + 1 });
  const names = tenants.map(({ id, placements }, at) =>
    at < TENANTS_SHOWN ? `${id} (${placements.main.mode})` : '...',
  );
  const [first] = tenants;
  const { signingKey } = await folder.keys();
  const adminToken = await signLocalToken(signingKey, { scope: settings.auth.adminScope });
  const token = first ? await signLocalToken(signingKey, shopperClaims(first.id)) : adminToken;
  const headers = { authorization: `Bearer ${token}` };
  const products = await app.inject({ url: '/v1/products', headers });
  const tenantPath = products.statusCode === 200 ? '/v1/products' : '/v1/tenant';
  [
    `Leasehold is running at ${origin}`,
    '',
    `  Tenants  ${names.join(', ') || 'none'}`,
    `  Modules  ${modules.all.map(({ name }) => name).join(', ') || 'none'}`,
    `  Data     ${folder.path}`,
    `  Server   ${describeChoice(postgres)}`,
    ...postgres.skipped.map((line) => `           Skipped ${line}`),
    `  API      ${origin}/docs`,
    ...(modules.adopts && !first ? LOAD_ADOPTED_TABLES : []),
    '',
    `A token for ${first?.id ?? 'the admin API'} ("leasehold token" makes others):`,
    '',
    `  ${token}`,
    '',
    'Try it:',
    '',
    `  curl -H "Authorization: Bearer ${token}" ${origin}${first ? tenantPath : '/admin/tenants'}`,
    '',
    'The console, signed in as the operator:',
    '',
    `  ${origin}/console#token=${adminToken}`,
    '',
    'Ctrl-C stops it, and the data stays.',
  ].forEach((line) => printLine(line));
}
