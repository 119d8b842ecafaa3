import type { FastifyInstance } from 'fastify';
import { runtimeOf } from '../../http/plugin.ts';
import { signLocalToken } from '../../testing/local-issuer.ts';
import { printLine } from '../output.ts';
import type { DataFolder } from './data-folder.ts';

const SHOWN = 5;

/** Says where everything is, and gives a request to try. */
export async function printWelcome(
  app: FastifyInstance,
  folder: DataFolder,
  origin: string,
): Promise<void> {
  const { registry, modules, settings } = runtimeOf(app);
  const tenants = await registry.select(`t.status = 'active' order by t.id limit ${SHOWN + 1}`);
  const names = tenants.map(({ id, placements }, at) =>
    at < SHOWN ? `${id} (${placements.main.mode})` : '...',
  );
  const [first] = tenants;
  const claims = first ? { tenant_id: first.id } : { scope: settings.auth.adminScope };
  const token = await signLocalToken((await folder.keys()).signingKey, claims);
  const headers = { authorization: `Bearer ${token}` };
  const products = await app.inject({ url: '/v1/products', headers });
  const tenantPath = products.statusCode === 200 ? '/v1/products' : '/v1/tenant';
  const hasConsole = (await app.inject('/console')).statusCode !== 404;
  [
    `Leasehold is running at ${origin}`,
    '',
    `  Tenants  ${names.join(', ') || 'none'}`,
    `  Modules  ${modules.all.map(({ name }) => name).join(', ') || 'none'}`,
    `  Data     ${folder.path}`,
    `  API      ${origin}/docs`,
    ...(hasConsole ? [`  Console  ${origin}/console`] : []),
    '',
    `A token for ${first?.id ?? 'the admin API'} ("leasehold token" makes others):`,
    '',
    `  ${token}`,
    '',
    'Try it:',
    '',
    `  curl -H "Authorization: Bearer ${token}" ${origin}${first ? tenantPath : '/admin/tenants'}`,
    '',
    'Ctrl-C stops it, and the data stays.',
  ].forEach((line) => printLine(line));
}
