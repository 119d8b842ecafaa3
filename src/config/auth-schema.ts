import { Type, type TInteger } from 'typebox';

export const DEFAULT_ADMIN_SCOPE = 'leasehold:admin';

const closed = { additionalProperties: false };
const text = Type.String({ minLength: 1 });
const texts = Type.Array(text, { minItems: 1 });
const integer = (minimum: number, maximum: number, fallback: number): TInteger =>
  Type.Integer({ minimum, maximum, default: fallback });

const issuerSchema = Type.Object(
  {
    issuer: text,
    audience: Type.Union([text, texts, Type.Literal(false)]),
    audienceClaim: Type.String({ minLength: 1, default: 'aud' }),
    discoveryUrl: Type.Optional(text),
    jwksUrl: Type.Optional(text),
    jwks: Type.Optional(
      Type.Object({
        keys: Type.Array(Type.Record(Type.String(), Type.Unknown()), { minItems: 1 }),
      }),
    ),
    publicKey: Type.Optional(text),
    secret: Type.Optional(text),
    allowHttp: Type.Optional(Type.Boolean()),
    algorithms: Type.Optional(texts),
    tenantClaim: Type.Union([text, texts, Type.Literal(false)], { default: 'tenant_id' }),
    tenantUidClaim: Type.Optional(Type.Union([text, texts])),
    refusedClaims: Type.Optional(
      Type.Record(Type.String(), Type.Union([text, Type.Boolean(), texts])),
    ),
    tenants: Type.Optional(texts),
    scopeClaims: Type.Array(Type.Union([text, texts]), {
      default: ['scope', 'scp', 'permissions', 'roles', 'realm_access.roles'],
    }),
    admin: Type.Boolean({ default: false }),
    adminFromTenantRoles: Type.Optional(Type.Boolean()),
  },
  closed,
);

const tenantChoiceSchema = Type.Object(
  {
    header: Type.Optional(text),
    subdomainOf: Type.Optional(Type.String({ pattern: '^[\\w-]+(\\.[\\w-]+)*$' })),
    param: Type.Optional(text),
    query: Type.Optional(text),
    resolve: Type.Optional(Type.Unknown()),
    matchAliases: Type.Optional(Type.Boolean()),
  },
  closed,
);

/** The schema of `AuthSettings`. Fill in its defaults before checking a value against it. */
export const authSchema = Type.Object(
  {
    issuers: Type.Array(issuerSchema, { default: [] }),
    authenticate: Type.Optional(Type.Function([], Type.Unknown())),
    schemes: Type.Array(
      Type.String({ pattern: '^[A-Za-z][\\w.+-]*$', description: 'one word, such as Bearer' }),
      { minItems: 1, default: ['Bearer'] },
    ),
    adminScope: Type.String({ pattern: '^\\S+$', default: DEFAULT_ADMIN_SCOPE }),
    tenantChoice: Type.Optional(tenantChoiceSchema),
    decorator: Type.String({
      pattern: '^(?!(tenant|em|emFor)$)[A-Za-z_$][\\w$]*$',
      description: 'the name of a property, other than tenant, em and emFor',
      default: 'auth',
    }),
    maxTokenBytes: integer(256, 65_536, 16_384),
    maxCachedTokens: integer(1, 1_000_000, 10_000),
    clockToleranceMs: integer(0, 300_000, 5_000),
    keysMaxAgeMs: integer(100, 86_400_000, 600_000),
    keysCooldownMs: integer(100, 600_000, 5_000),
    keysTimeoutMs: integer(10, 60_000, 5_000),
  },
  { ...closed, default: {} },
);
