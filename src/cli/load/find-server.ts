import { isRecord } from '../../config/validate/is-record.ts';
import { readJsonDocument } from '../../config/files/json-document.ts';
import { ProblemsError, type InputProblem } from '../../config/validate/problems.ts';
import { signLocalToken } from '../../auth/local-issuer.ts';
import { DataFolder } from '../dev/data-folder.ts';
import { shopperClaims } from '../dev/shopper-claims.ts';
import { ApiClient } from './api-client.ts';
import type { LoadOptions } from './load-options.ts';

const MAX_TENANTS = 10_000;
const PAGE_SIZE = 200;

export interface TenantClient {
  id: string;
  api: ApiClient;
  /** The tenant does not exist yet. It is registered for this run and purged afterwards. */
  temporary?: boolean;
}

/** The server to load, with a client for its admin API and one for each tenant. */
export interface ServerUnderLoad {
  url: string;
  admin: ApiClient | undefined;
  tenants: TenantClient[];
}

/** Uses `--url` and `--tokens` if they are given, and otherwise the running `leasehold dev`. */
export function findServer(options: LoadOptions, runId: string): Promise<ServerUnderLoad> {
  const { url, tokens } = options;
  return url && tokens ? fromTokens(url, tokens, options) : fromDev(options, runId);
}

async function fromDev(options: LoadOptions, runId: string): Promise<ServerUnderLoad> {
  const folder = new DataFolder(options.dataDir);
  const { origin: url, adminScope } = await folder.requireRunning();
  const { signingKey } = await folder.keys();
  const apiFor = async (claims: Record<string, unknown>): Promise<ApiClient> =>
    new ApiClient(url, await signLocalToken(signingKey, claims));
  const admin = await apiFor({ scope: adminScope });
  const ids = options.tenant ?? (await activeTenants(admin, options.tenants ?? MAX_TENANTS));
  const tenants: TenantClient[] = [];
  for (const id of new Set(ids)) tenants.push({ id, api: await apiFor(shopperClaims(id)) });
  while (tenants.length < (options.tenants ?? 1)) {
    const id = `${runId}.${tenants.length}`;
    tenants.push({ id, api: await apiFor(shopperClaims(id)), temporary: true });
  }
  return { url, admin, tenants };
}

async function activeTenants(admin: ApiClient, limit: number): Promise<string[]> {
  interface Page {
    items: { id: string; status: string; managed: boolean }[];
    nextCursor: string | null;
  }
  const ids: string[] = [];
  const firstPage = `/admin/tenants?limit=${PAGE_SIZE}`;
  let path = firstPage;
  while (ids.length < limit) {
    const page: Page = await admin.expect('GET', path);
    ids.push(...page.items.filter((t) => t.status === 'active' && t.managed).map(({ id }) => id));
    if (page.nextCursor === null) break;
    path = `${firstPage}&cursor=${page.nextCursor}`;
  }
  return ids.slice(0, limit);
}

async function fromTokens(
  url: string,
  file: string,
  options: LoadOptions,
): Promise<ServerUnderLoad> {
  const problems: InputProblem[] = [];
  const document = await readJsonDocument(file, problems);
  const addProblem = (path: string[], message: string): void => {
    problems.push({ file, line: document?.lineOf(path), path: path.join('.'), message });
  };
  const apiFor = (token: unknown, ...path: string[]): ApiClient => {
    // Other characters, such as a line break, could inject a header into the request.
    if (typeof token !== 'string' || !/^[\w.~+/=-]+$/.test(token))
      addProblem(path, 'must be a token');
    return new ApiClient(url, String(token));
  };
  const { admin: adminToken, tenants: listed } = isRecord(document?.value) ? document.value : {};
  const tokens = isRecord(listed) ? listed : {};
  const ids = [...new Set(options.tenant ?? Object.keys(tokens))];
  const needed = options.tenants ?? 1;
  if (document && ids.length < needed) {
    addProblem(['tenants'], `must map the ids of ${needed} or more tenants to their tokens`);
  }
  const tenants = ids
    .slice(0, options.tenants ?? MAX_TENANTS)
    .map((id) => ({ id, api: apiFor(tokens[id], 'tenants', id) }));
  const admin = adminToken === undefined ? undefined : apiFor(adminToken, 'admin');
  if (problems.length > 0)
    throw new ProblemsError('VALIDATION_FAILED', 'The tokens file', problems);
  return { url, admin, tenants };
}
