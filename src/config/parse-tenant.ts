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
  /** Lets the connection string name files and sockets. Never set it for input from HTTP. */
  trusted?: boolean;
}

/**
 * Checks a tenant from a request body. Nothing is coerced, and `${NAME}` is not expanded. In the
 * result, `{id}` is replaced by the id, and `mode` is set only if it was given or is implied by
 * `connectionString`, `database` or `schema`.
 *
 * @throws `VALIDATION_FAILED`, listing every invalid field.
 */
export function parseTenantInput(value: unknown, options: TenantParseOptions = {}): TenantInput {
  return parse<TenantInput>(tenantInputSchema, value, (tenant, report) =>
    normalizeTenant(tenant, options.trusted ?? false, report),
  );
}

/**
 * Checks a change to a tenant, by the rules of {@link parseTenantInput}. `options.id` replaces
 * `{id}` in a connection string.
 */
export function parseTenantPatch(
  value: unknown,
  options: TenantParseOptions & { id?: string } = {},
): TenantPatch {
  return parse<TenantPatch>(tenantPatchSchema, value, (patch, report) => {
    if (options.id === undefined && patch.connectionString?.includes('{id}')) {
      report(['connectionString'], 'cannot contain {id} here; write the id itself instead');
    }
    const { connectionString, metadata } = normalizeTenant(
      { ...patch, limits: undefined, id: options.id },
      options.trusted ?? false,
      report,
    );
    return {
      ...patch,
      ...(connectionString && { connectionString }),
      ...(metadata && { metadata }),
    };
  });
}

function parse<T>(
  schema: TSchema,
  value: unknown,
  normalize: (value: T, report: ReportProblem) => T,
): T {
  const problems: InputProblem[] = [];
  const report: ReportProblem = (path, message) => {
    problems.push({ path: formatPath(path) || 'the body', message });
  };
  const validFields = applySchema(schema, value, { report }) as T | undefined;
  const result = validFields && normalize(validFields, report);
  if (!result || problems.length > 0)
    throw new ProblemsError('VALIDATION_FAILED', 'The tenant', problems);
  return result;
}
