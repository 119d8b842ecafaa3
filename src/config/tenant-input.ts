import Type, { type Static, type TNull, type TOptional, type TSchema, type TUnion } from 'typebox';
import { conform } from './validate/conform.ts';
import { MAX_CONNECTION_STRING_LENGTH } from './connection/connection-parameters.ts';
import { tenantLimitsSchema } from './limits-schema.ts';
import { formatPath, ProblemsError, type Problem, type Report } from './validate/problems.ts';
import { settleTenant } from './settle-tenant.ts';

export { tenantLimitsSchema };

const closed = { additionalProperties: false };

/** An id or an alias. */
export const tenantIdSchema = Type.String({
  pattern: '^[A-Za-z0-9][A-Za-z0-9._:-]{0,127}$',
  description:
    'text of 1 to 128 characters from A-Z a-z 0-9 . _ : - that starts with a letter or digit',
});

/** A tenant's key, which never changes and is never used again. */
export const uidSchema = Type.String({
  pattern: '^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$',
  description: 'a UUID',
});

export const modeSchema = Type.Enum(['shared', 'schema', 'database']);

const identifier = Type.String({ minLength: 1, maxLength: 63 });
const label = Type.String({ minLength: 1, maxLength: 256 });

const changeable = {
  name: Type.Optional(label),
  aliases: Type.Optional(Type.Array(tenantIdSchema, { maxItems: 1000 })),
  database: Type.Optional(identifier),
  connectionString: Type.Optional(
    Type.String({ minLength: 1, maxLength: MAX_CONNECTION_STRING_LENGTH }),
  ),
  modules: Type.Optional(Type.Array(label, { maxItems: 1000 })),
};

/** The body of `POST /admin/tenants`, and an element of a tenants file. */
export const tenantInputSchema = Type.Object(
  {
    id: tenantIdSchema,
    mode: Type.Optional(modeSchema),
    server: Type.Optional(label),
    schema: Type.Optional(identifier),
    ...changeable,
    limits: Type.Optional(tenantLimitsSchema),
  },
  closed,
);

// Null comes first, or a validator that coerces would make it 0.
const clearable = <T extends TSchema>(schema: T): TOptional<TUnion<[TNull, T]>> =>
  Type.Optional(Type.Union([Type.Null(), schema]));
const limits = tenantLimitsSchema.properties;

/** The body of `PATCH /admin/tenants/:id`. A limit that is null goes back to its default. */
export const tenantPatchSchema = Type.Object(
  {
    ...changeable,
    limits: Type.Optional(
      Type.Object(
        {
          maxContexts: clearable(limits.maxContexts),
          maxConnections: clearable(limits.maxConnections),
          maxWaiting: clearable(limits.maxWaiting),
          statementTimeoutMs: clearable(limits.statementTimeoutMs),
          requestsPerSecond: clearable(limits.requestsPerSecond),
          logLevel: clearable(limits.logLevel),
        },
        closed,
      ),
    ),
    status: Type.Optional(Type.Enum(['active', 'suspended'])),
  },
  closed,
);

/** Where a tenant's rows live: in common tables, in its own schema or in its own database. */
export type Mode = Static<typeof modeSchema>;
export type TenantInput = Static<typeof tenantInputSchema>;
export type TenantPatch = Static<typeof tenantPatchSchema>;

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
    settleTenant(tenant, options.trusted ?? false, report),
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
    const { connectionString } = settleTenant(
      { ...patch, limits: undefined, id: options.id },
      options.trusted ?? false,
      report,
    );
    return connectionString === undefined ? patch : { ...patch, connectionString };
  });
}

function parse<T>(schema: TSchema, value: unknown, settle: (value: T, report: Report) => T): T {
  const problems: Problem[] = [];
  const report: Report = (path, message) => {
    problems.push({ path: formatPath(path) || 'the body', message });
  };
  const conformed = conform(schema, value, { report }) as T | undefined;
  const result = conformed && settle(conformed, report);
  if (!result || problems.length > 0)
    throw new ProblemsError('VALIDATION_FAILED', 'The tenant', problems);
  return result;
}
