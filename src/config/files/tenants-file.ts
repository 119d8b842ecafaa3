import Type from 'typebox';
import { applySchema } from '../validate/apply-schema.ts';
import { isRecord } from '../validate/is-record.ts';
import { readJsonDocument, type JsonDocument } from './json-document.ts';
import {
  formatPath,
  ProblemsError,
  type KeyPath,
  type InputProblem,
  type ReportProblem,
} from '../validate/problems.ts';
import { normalizeTenant } from '../normalize-tenant.ts';
import { tenantInputSchema, type TenantInput } from '../tenant-input.ts';

export const MAX_TENANTS_PER_FILE = 250_000;

const listSchema = Type.Array(tenantInputSchema, { maxItems: MAX_TENANTS_PER_FILE });
const fileSchema = Type.Object({ $schema: Type.Optional(Type.String()), tenants: listSchema });

/** A tenant without the fields that failed its schema, or nothing if it was no object. */
type PartialTenant = Partial<TenantInput> | undefined;

/**
 * Reads `{ "tenants": [...] }` or a bare list, as people save it: see docs/tenants-file.md.
 * `${NAME}` is read from `env`. The file is the operator's, so its connection strings are trusted.
 *
 * @throws {ProblemsError} `VALIDATION_FAILED`, with the line and cause of every problem.
 */
export async function readTenantsFile(
  file: string,
  env: NodeJS.ProcessEnv = process.env,
): Promise<TenantInput[]> {
  const problems: InputProblem[] = [];
  const document = await readJsonDocument(file, problems);
  const report: ReportProblem = (path, message) => {
    problems.push({ file, line: document?.lineOf(path), path: formatPath(path), message });
  };
  const tenants = document ? tenantsOf(document, env, report) : [];
  if (problems.length > 0) {
    problems.sort((a, b) => (a.line ?? 0) - (b.line ?? 0));
    throw new ProblemsError('VALIDATION_FAILED', 'The tenants file', problems);
  }
  return tenants as TenantInput[];
}

function tenantsOf(
  { value, lineOf }: JsonDocument,
  env: NodeJS.ProcessEnv,
  report: ReportProblem,
): PartialTenant[] {
  const options = { tolerant: true, env, report };
  let drafts: PartialTenant[] | undefined;
  if (Array.isArray(value))
    drafts = applySchema(listSchema, value, options) as PartialTenant[] | undefined;
  else if (isRecord(value))
    ({ tenants: drafts } = applySchema(fileSchema, value, options) as {
      tenants?: PartialTenant[];
    });
  else report([], 'must hold a list of tenants, or { "tenants": [...] }');

  const owners = new Map<string, { name: string; owner: KeyPath; path: KeyPath }>();
  const claim = (name: string | undefined, owner: KeyPath, ...field: KeyPath): void => {
    if (name === undefined) return;
    const path = [...owner, ...field];
    const first = owners.get(name.toLowerCase());
    if (!first) owners.set(name.toLowerCase(), { name, owner, path });
    else if (first.owner !== owner) {
      const relation =
        first.name === name ? 'is already used' : `differs only by case from "${first.name}"`;
      report(path, `"${name}" ${relation} on line ${lineOf(first.path)}`);
    }
  };

  return (drafts ?? []).map((draft, index) => {
    if (!draft) return undefined;
    const at = Array.isArray(value) ? [index] : ['tenants', index];
    claim(draft.id, at, 'id');
    draft.aliases?.forEach((alias, position) => claim(alias, at, 'aliases', position));
    return normalizeTenant(draft, true, (path, message) => report([...at, ...path], message));
  });
}
