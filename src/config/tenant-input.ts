import Type, { type Static, type TNull, type TOptional, type TSchema, type TUnion } from 'typebox';
import { MAX_METADATA_BYTES } from './check-metadata.ts';
import { MAX_CONNECTION_STRING_LENGTH } from './connection/parameters.ts';
import { tenantLimitsSchema } from './limits-schema.ts';

export { tenantLimitsSchema };

const closed = { additionalProperties: false };

/** A tenant's id or alias. */
export const tenantIdSchema = Type.String({
  pattern: '^[A-Za-z0-9][A-Za-z0-9._:-]{0,127}$',
  description:
    'text of 1 to 128 characters from A-Z a-z 0-9 . _ : - that starts with a letter or digit',
});

/** A tenant's `uid`, which never changes and is never reused. */
export const uidSchema = Type.String({
  pattern: '^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$',
  description: 'a UUID',
});

export const modeSchema = Type.Enum(['shared', 'schema', 'database']);

const identifier = Type.String({ minLength: 1, maxLength: 63 });
const label = Type.String({ minLength: 1, maxLength: 256 });

/** `checkMetadata` checks what is in it. */
export const metadataSchema = Type.Unsafe<Record<string, unknown>>({
  type: 'object',
  additionalProperties: true,
  description: `The application's own data, of up to ${MAX_METADATA_BYTES} bytes as JSON.`,
});

const changeable = {
  name: Type.Optional(label),
  aliases: Type.Optional(Type.Array(tenantIdSchema, { maxItems: 1000 })),
  database: Type.Optional(identifier),
  connectionString: Type.Optional(
    Type.String({ minLength: 1, maxLength: MAX_CONNECTION_STRING_LENGTH }),
  ),
  modules: Type.Optional(Type.Array(label, { maxItems: 1000 })),
  metadata: Type.Optional(metadataSchema),
};

/** The body of `POST /admin/tenants`, and an element of a tenants file. */
export const tenantInputSchema = Type.Object(
  {
    id: tenantIdSchema,
    key: Type.Optional(
      Type.String({
        minLength: 1,
        maxLength: 256,
        description:
          'its value in the tenant column of adopted tables, as text of 1 to 256 characters',
      }),
    ),
    mode: Type.Optional(modeSchema),
    server: Type.Optional(label),
    schema: Type.Optional(identifier),
    ...changeable,
    limits: Type.Optional(tenantLimitsSchema),
  },
  closed,
);

// Null comes first in the union. Otherwise a validator that coerces types would turn null into 0.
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
          idleTransactionMs: clearable(limits.idleTransactionMs),
          requestsPerSecond: clearable(limits.requestsPerSecond),
          anonymousRequestsPerSecond: clearable(limits.anonymousRequestsPerSecond),
          logLevel: clearable(limits.logLevel),
        },
        closed,
      ),
    ),
    status: Type.Optional(Type.Enum(['active', 'suspended'])),
  },
  closed,
);

/** Where a tenant's rows are stored: in shared tables, in its own schema or in its own database. */
export type Mode = Static<typeof modeSchema>;
export type TenantInput = Static<typeof tenantInputSchema>;
export type TenantPatch = Static<typeof tenantPatchSchema>;
