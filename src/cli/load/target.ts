import { isRecord } from '../../config/validate/is-record.ts';
import { readJsonDocument } from '../../config/files/json-document.ts';
import { ProblemsError, type InputProblem } from '../../config/validate/problems.ts';
import { signLocalToken } from '../../auth/local-issuer.ts';
import { DataFolder } from '../dev/data-folder.ts';
import { shopperClaims } from '../dev/shopper-claims.ts';
import { Api } from './api.ts';
import type { LoadOptions } from './load-options.ts';

const MAX_TENANTS = 10_000;

export interface Tenant {
  id: string;
  api: Api;
  /** To be registered for this run, and purged after it. */
  temporary?: boolean;
}

/** The server to load, and whom to load it as. */
export interface Target {
  url: string;
  admin: Api | undefined;
  tenants: Tenant[];
}

export function findTarget(options: LoadOptions, runId: string): Promise<Target> {
  const { url, tokens } = options;
  return url && tokens ? fromTokens(url, tokens, options) : fromDev(options, runId);
}

async function fromDev(options: LoadOptions, runId: string): Promise<Target> {
  const folder = new DataFolder(options.dataDir);
  const { origin: url, adminScope } = await folder.requireRunning();
  const { signingKey } = await folder.keys();
  const apiFor = async (claims: Record<string, unknown>): Promise<Api> =>
    new Api(url, await signLocalToken(signingKey, claims));
  const admin = await apiFor({ scope: adminScope });
  const ids = options.tenant ?? (await activeTenants(admin, options.tenants ?? MAX_TENANTS));
  const tenants: Tenant[] = [];
  for (const id of new Set(ids)) tenants.push({ id, api: await apiFor(shopperClaims(id)) });
  while (tenants.length < (options.tenants ?? 1)) {
    const id = `${runId}.${tenants.length}`;
    tenants.push({ id, api: await apiFor(shopperClaims(id)), temporary: true });
  }
  return { url, admin, tenants };
}

async function activeTenants(admin: Api, limit: number): Promise<string[]> {
  interface Page {
    items: { id: string; status: string; managed: boolean }[];
    nextCursor: string | null;
  }
  const ids: string[] = [];
  for (let after: string | null = ''; after !== null && ids.length < limit;) {
    const page: Page = await admin.expect('GET', `/admin/tenants?limit=200${after}`);
    ids.push(...page.items.filter((t) => t.status === 'active' && t.managed).map(({ id }) => id));
    after = page.nextCursor && `&cursor=${page.nextCursor}`;
  }
  return ids.slice(0, limit);
}

async function fromTokens(url: string, file: string, options: LoadOptions): Promise<Target> {
  const problems: InputProblem[] = [];
  const document = await readJsonDocument(file, problems);
  const refuse = (path: string[], message: string): void =>
    void problems.push({ file, line: document?.lineOf(path), path: path.join('.'), message });
  const apiFor = (token: unknown, ...path: string[]): Api => {
    // Anything else could break out of its header.
    if (typeof token !== 'string' || !/^[\w.~+/=-]+$/.test(token)) refuse(path, 'must be a token');
    return new Api(url, String(token));
  };
  const { admin: adminToken, tenants: listed } = isRecord(document?.value) ? document.value : {};
  const tokens = isRecord(listed) ? listed : {};
  const ids = [...new Set(options.tenant ?? Object.keys(tokens))];
  const needed = options.tenants ?? 1;
  if (document && ids.length < needed) {
    refuse(['tenants'], `must map the ids of ${needed} or more tenants to their tokens`);
  }
  const tenants = ids
    .slice(0, options.tenants ?? MAX_TENANTS)
    .map((id) => ({ id, api: apiFor(tokens[id], 'tenants', id) }));
  const admin = adminToken === undefined ? undefined : apiFor(adminToken, 'admin');
  if (problems.length > 0)
    throw new ProblemsError('VALIDATION_FAILED', 'The tokens file', problems);
  return { url, admin, tenants };
}
