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

const MAX_TENANTS_PER_FILE = 250_000;

const listSchema = Type.Array(tenantInputSchema, { maxItems: MAX_TENANTS_PER_FILE });
const fileSchema = Type.Object({ $schema: Type.Optional(Type.String()), tenants: listSchema });

/** A tenant without the fields that failed the schema. Undefined if the entry was not an object. */
type PartialTenant = Partial<TenantInput> | undefined;

/**
 * Reads a file that holds `{ "tenants": [...] }` or a bare list. docs/tenants-file.md lists the
 * encodings and typing slips that are tolerated. `${NAME}` is read from `env`. The operator wrote
 * the file, so its connection strings are trusted.
 *
 * @throws {ProblemsError} `VALIDATION_FAILED`, with the line and cause of every problem.
 */
export async function readTenantsFile(
  file: string,
  env: NodeJS.ProcessEnv = process.env,
): Promise<TenantInput[]> {
  const problems: InputProblem[] = [];
  const document = await readJsonDocument(file, problems, 'metadata');
  const report: ReportProblem = (path, message) => {
    problems.push({ file, line: document?.lineOf(path), path: formatPath(path), message });
  };
  const tenants = document ? checkTenants(document, env, report) : [];
  if (problems.length > 0) {
    problems.sort((a, b) => (a.line ?? 0) - (b.line ?? 0));
    throw new ProblemsError('VALIDATION_FAILED', 'The tenants file', problems);
  }
  return tenants as TenantInput[];
}

function checkTenants(
  { value, lineOf }: JsonDocument,
  env: NodeJS.ProcessEnv,
  report: ReportProblem,
): PartialTenant[] {
  const options = { tolerant: true, env, report };
  let tenants: PartialTenant[] | undefined;
  if (Array.isArray(value)) {
    tenants = applySchema(listSchema, value, options) as PartialTenant[] | undefined;
  } else if (isRecord(value)) {
    const content = applySchema(fileSchema, value, options) as { tenants?: PartialTenant[] };
    tenants = content.tenants;
  } else {
    report([], 'must hold a list of tenants, or { "tenants": [...] }');
  }

  // The first use of each id or alias, in lower case. `owner` is the path of the tenant that has
  // it.
  const firstUses = new Map<string, { name: string; owner: KeyPath; path: KeyPath }>();
  const checkUnique = (name: string | undefined, owner: KeyPath, ...field: KeyPath): void => {
    if (name === undefined) return;
    const path = [...owner, ...field];
    const first = firstUses.get(name.toLowerCase());
    if (!first) firstUses.set(name.toLowerCase(), { name, owner, path });
    else if (first.owner !== owner) {
      const relation =
        first.name === name ? 'is already used' : `differs only by case from "${first.name}"`;
      report(path, `"${name}" ${relation} on line ${lineOf(first.path)}`);
    }
  };

  return (tenants ?? []).map((tenant, index) => {
    if (!tenant) return undefined;
    const tenantPath = Array.isArray(value) ? [index] : ['tenants', index];
    checkUnique(tenant.id, tenantPath, 'id');
    tenant.aliases?.forEach((alias, position) =>
      checkUnique(alias, tenantPath, 'aliases', position),
    );
    return normalizeTenant(tenant, true, (path, message) =>
      report([...tenantPath, ...path], message),
    );
  });
}
