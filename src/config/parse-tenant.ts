import type { TSchema } from 'typebox';
import { normalizeTenant } from './normalize-tenant.ts';
import {
  tenantInputSchema,
  tenantPatchSchema,
  type TenantInput,
  type TenantPatch,
} from './tenant-input.ts';
import { applySchema } from './validate/apply-schema.ts';
import {
  formatPath,
  ProblemsError,
  type InputProblem,
  type ReportProblem,
} from './validate/problems.ts';

export interface TenantParseOptions {
  /** Lets the connection string name files and sockets. Never for what came over HTTP. */
  trusted?: boolean;
}

/**
 * Checks a tenant as it arrived over HTTP: nothing is coerced, and `${NAME}` is plain text. The
 * result has `{id}` filled in, and a `mode` only if one was given or the storage implies one.
 *
 * @throws `VALIDATION_FAILED`, naming each field at fault.
 */
export function parseTenantInput(value: unknown, options: TenantParseOptions = {}): TenantInput {
  return parse<TenantInput>(tenantInputSchema, value, (tenant, report) =>
    normalizeTenant(tenant, options.trusted ?? false, report),
  );
}

/**
 * Checks a change to a tenant, by the rules of {@link parseTenantInput}. `options.id` is what
 * `{id}` in a connection string stands for.
 */
export function parseTenantPatch(
  value: unknown,
  options: TenantParseOptions & { id?: string } = {},
): TenantPatch {
  return parse<TenantPatch>(tenantPatchSchema, value, (patch, report) => {
    if (options.id === undefined && patch.connectionString?.includes('{id}')) {
      report(['connectionString'], 'cannot contain {id} here; write the id out');
    }
    const { connectionString } = normalizeTenant(
      { ...patch, limits: undefined, id: options.id },
      options.trusted ?? false,
      report,
    );
    return connectionString === undefined ? patch : { ...patch, connectionString };
  });
}

function parse<T>(
  schema: TSchema,
  value: unknown,
  settle: (value: T, report: ReportProblem) => T,
): T {
  const problems: InputProblem[] = [];
  const report: ReportProblem = (path, message) => {
    problems.push({ path: formatPath(path) || 'the body', message });
  };
  const conformed = applySchema(schema, value, { report }) as T | undefined;
  const result = conformed && settle(conformed, report);
  if (!result || problems.length > 0)
    throw new ProblemsError('VALIDATION_FAILED', 'The tenant', problems);
  return result;
}
