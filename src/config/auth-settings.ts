import { createPublicKey, type JsonWebKeyInput } from 'node:crypto';
import type { JSONWebKeySet } from 'jose';
import { Type, type TInteger } from 'typebox';

/** What a choice of tenant may be read from. A Fastify request fits. */
export interface TenantRequest {
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly hostname: string;
  readonly params: unknown;
  readonly query: unknown;
}

/** Where a request says which of its token's tenants it means. Give exactly one source. */
export interface TenantChoice {
  /** The name of a header, such as `x-tenant`. */
  header?: string;
  /** With `example.com`, a request to `acme.example.com` chooses `acme`. */
  subdomainOf?: string;
  /** The name of a path parameter. */
  param?: string;
  /** The name of a query parameter. */
  query?: string;
  /** Your own rule. Return `undefined` for no choice. The result is checked against the token. */
  resolve?(request: TenantRequest): string | undefined | Promise<string | undefined>;
  /**
   * Lets the request and the token use different names of one tenant: `acme` in the subdomain, its
   * alias `org_9ybs` in the token. The check then follows the registry lookup, so a caller with a
   * valid token can tell which tenants exist. Default false.
   */
  matchAliases?: boolean;
}

/** A claim's name, a dotted path such as `o.id`, or a list of keys taken literally. */
export type ClaimPath = string | string[];

/**
 * An identity provider whose tokens are accepted. Its keys come from one of `discoveryUrl`,
 * `jwksUrl`, `jwks`, `publicKey` and `secret`; with none of them, from OpenID discovery at `issuer`.
 */
export interface IssuerConfig {
  /** The exact `iss` of its tokens. `{tenantid}` in it stands for the value of the tenant claim. */
  issuer: string;
  /** A token must be meant for one of these. `false` skips the check. */
  audience: string | string[] | false;
  /** The claim that holds the audience: `client_id` for Cognito, `azp` for Clerk. Default `aud`. */
  audienceClaim?: string;
  /** The OpenID discovery document, when it is not at the usual place under `issuer`. */
  discoveryUrl?: string;
  jwksUrl?: string;
  /** An inline set of public keys. */
  jwks?: JSONWebKeySet;
  /** One public key or certificate, as PEM text. */
  publicKey?: string;
  /** A shared HMAC secret of at least 32 bytes, used as UTF-8 text. */
  secret?: string;
  /** Lets keys be fetched without TLS from a host other than loopback. Default false. */
  allowHttp?: boolean;
  /** Narrows the accepted algorithms. By default, all that suit the keys. */
  algorithms?: string[];
  /**
   * The claim with the tenant's id or alias: a string, a list, or a map keyed by name. With `false`,
   * every token is for the issuer's `tenants`. Default `tenant_id`.
   */
  tenantClaim?: ClaimPath | false;
  /** The only tenants, by id or alias, that this issuer may sign for. Any, when unset. */
  tenants?: string[];
  /** Default `scope`, `scp`, `permissions`, `roles` and `realm_access.roles`. */
  scopeClaims?: ClaimPath[];
  /** Lets this issuer grant `adminScope`. Default false. */
  admin?: boolean;
  /**
   * A token that names a tenant gets `adminScope` only from `scope` or `scp`, because customers can
   * often hand out roles within their own organisation. This lifts that rule. Default false.
   */
  adminFromTenantRoles?: boolean;
}

/** The `auth` key of the configuration. */
export interface AuthConfig {
  /** With none, every token is refused. */
  issuers?: IssuerConfig[];
  /** The scope that opens the admin API. Default `leasehold:admin`. */
  adminScope?: string;
  /** Without it, a token that lists several tenants is refused. */
  tenantChoice?: TenantChoice;
  /** Default 16,384. */
  maxTokenBytes?: number;
  /** Verified tokens kept in memory. Default 10,000. */
  maxCachedTokens?: number;
  /** How far `nbf` may lie in the future. Expiry is never stretched. Default 5,000. */
  clockToleranceMs?: number;
  /** A key that its issuer removes stops working within this time. Default 600,000. */
  keysMaxAgeMs?: number;
  /** The pause after a fetch before an unknown key id or a failure causes another. Default 5,000. */
  keysCooldownMs?: number;
  /** The time for one fetch of keys, discovery included. Default 5,000. */
  keysTimeoutMs?: number;
}

export type IssuerSettings = IssuerConfig &
  Required<Pick<IssuerConfig, 'audienceClaim' | 'tenantClaim' | 'scopeClaims' | 'admin'>>;

/** {@link AuthConfig} with every default filled in. */
export interface AuthSettings extends Required<Omit<AuthConfig, 'issuers' | 'tenantChoice'>> {
  issuers: IssuerSettings[];
  tenantChoice?: TenantChoice;
}

/** Spelled as in Microsoft Entra's own discovery document. */
export const TENANT_PLACEHOLDER = '{tenantid}';
export const SECRET_ALGORITHMS = ['HS256', 'HS384', 'HS512'];
export const PUBLIC_KEY_ALGORITHMS = [
  ...['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'],
  ...['ES256', 'ES384', 'ES512', 'EdDSA', 'Ed25519'],
];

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
    tenants: Type.Optional(texts),
    scopeClaims: Type.Array(Type.Union([text, texts]), {
      default: ['scope', 'scp', 'permissions', 'roles', 'realm_access.roles'],
    }),
    admin: Type.Boolean({ default: false }),
    adminFromTenantRoles: Type.Optional(Type.Boolean()),
  },
  closed,
);

const choiceSchema = Type.Object(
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

/** The shape of {@link AuthSettings}. Apply its defaults before checking a value against it. */
export const authSchema = Type.Object(
  {
    issuers: Type.Array(issuerSchema, { default: [] }),
    adminScope: Type.String({ pattern: '^\\S+$', default: 'leasehold:admin' }),
    tenantChoice: Type.Optional(choiceSchema),
    maxTokenBytes: integer(256, 65_536, 16_384),
    maxCachedTokens: integer(1, 1_000_000, 10_000),
    clockToleranceMs: integer(0, 300_000, 5_000),
    keysMaxAgeMs: integer(100, 86_400_000, 600_000),
    keysCooldownMs: integer(100, 600_000, 5_000),
    keysTimeoutMs: integer(10, 60_000, 5_000),
  },
  { ...closed, default: {} },
);

interface Problem {
  path: (string | number)[];
  message: string;
}

/** What the schema cannot see. Paths start below `auth`, and no message repeats a value. */
export function checkAuth({ issuers, tenantChoice }: AuthSettings): Problem[] {
  const problems: Problem[] = [];
  for (const [index, entry] of issuers.entries()) {
    const found = [...issuerProblems(entry), ...keyProblems(entry)];
    if (issuers.findIndex(({ issuer }) => issuer === entry.issuer) < index) {
      found.push(['issuer', 'is listed twice; keep one entry, with a list of audiences if needed']);
    }
    problems.push(...found.map(([key, message]) => ({ path: ['issuers', index, key], message })));
  }
  if (tenantChoice) {
    const sources = ['header', 'subdomainOf', 'param', 'query', 'resolve'] as const;
    if (sources.filter((source) => tenantChoice[source] !== undefined).length !== 1) {
      problems.push({ path: ['tenantChoice'], message: `needs one of ${sources.join(', ')}` });
    }
    if (!['undefined', 'function'].includes(typeof tenantChoice.resolve)) {
      problems.push({ path: ['tenantChoice', 'resolve'], message: 'must be a function' });
    }
  }
  return problems;
}

/** Why keys may not be fetched from this URL, if there is a reason. */
export function keyUrlProblem(value: string, allowHttp = false): string | undefined {
  const url = URL.parse(value);
  if (!url || !/^https?:$/.test(url.protocol)) return 'must be an https URL';
  if (url.username || url.password) return 'must not hold a user name or password';
  const loopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url.hostname);
  if (url.protocol === 'https:' || loopback || allowHttp) return undefined;
  return 'must use https; set allowHttp if the network to that host is trusted';
}

type Findings = Generator<[setting: keyof IssuerConfig, message: string]>;

function* issuerProblems({ issuer, admin, tenants, tenantClaim }: IssuerSettings): Findings {
  const templated = issuer.includes(TENANT_PLACEHOLDER);
  if (/[{}]/.test(issuer.replace(TENANT_PLACEHOLDER, ''))) {
    yield ['issuer', `may hold one placeholder, spelled ${TENANT_PLACEHOLDER}`];
  }
  if (admin && templated) {
    yield ['admin', 'would let every customer grant it; add an entry for your own exact issuer'];
  }
  if (admin && tenants) {
    yield ['admin', 'cannot go with tenants, because the admin API reaches every tenant'];
  }
  if (tenantClaim === false && (templated || !tenants)) {
    yield ['tenantClaim', `can be false only with tenants, and without ${TENANT_PLACEHOLDER}`];
  }
}

function* keyProblems(entry: IssuerSettings): Findings {
  const sources = ['discoveryUrl', 'jwksUrl', 'jwks', 'publicKey', 'secret'] as const;
  const [source, second] = sources.filter((name) => entry[name] !== undefined);
  if (second) yield [second, `cannot go with ${source}; give one source of keys`];
  if (!source) {
    const problem = entry.issuer.includes(TENANT_PLACEHOLDER)
      ? `cannot hold ${TENANT_PLACEHOLDER}`
      : keyUrlProblem(entry.issuer, entry.allowHttp);
    if (problem) yield ['issuer', `${problem} (for discovery; or give ${sources.join(', ')})`];
  }
  for (const name of ['discoveryUrl', 'jwksUrl'] as const) {
    const problem = entry[name] && keyUrlProblem(entry[name], entry.allowHttp);
    if (problem) yield [name, problem];
  }
  if (entry.secret && Buffer.byteLength(entry.secret) < 32) {
    yield ['secret', 'must be at least 32 bytes long'];
  }
  if (entry.secret?.includes('-----BEGIN')) yield ['secret', 'is PEM text; give it as publicKey'];
  const unusable = entry.publicKey && publicKeyProblem(entry.publicKey);
  if (unusable) yield ['publicKey', unusable];
  for (const [index, key] of (entry.jwks?.keys ?? []).entries()) {
    const problem = publicKeyProblem({ key, format: 'jwk' });
    if (problem) yield ['jwks', `key ${index} ${problem}`];
  }
  const suitable = entry.secret ? SECRET_ALGORITHMS : PUBLIC_KEY_ALGORITHMS;
  if (entry.algorithms?.some((name) => !suitable.includes(name))) {
    yield ['algorithms', `must be among ${suitable.join(', ')} for this source of keys`];
  }
}

function publicKeyProblem(input: string | JsonWebKeyInput): string | undefined {
  if (typeof input === 'string' ? input.includes('PRIVATE KEY') : 'd' in input.key) {
    return 'is a private key; give only the public half';
  }
  try {
    const bits = createPublicKey(input).asymmetricKeyDetails?.modulusLength;
    return bits && bits < 2048 ? 'must have at least 2048 bits' : undefined;
  } catch {
    return `is not a public key in ${typeof input === 'string' ? 'PEM' : 'JWK'} form`;
  }
}
