import type { FastifyRequest } from 'fastify';
import type { JSONWebKeySet } from 'jose';

/** The parts of a request that can name a tenant. A Fastify request satisfies this type. */
export interface TenantRequest {
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly hostname: string;
  readonly params: unknown;
  readonly query: unknown;
}

/**
 * Where a request names the tenant that it is for: one of its caller's tenants, or any tenant on an
 * `anonymous` route. Set exactly one of `header`, `subdomainOf`, `param`, `query` and `resolve`.
 */
export interface TenantChoice {
  /** The name of a header, such as `x-tenant`. */
  header?: string;
  /** With `example.com`, a request to `acme.example.com` chooses `acme`. */
  subdomainOf?: string;
  /** The name of a path parameter. */
  param?: string;
  /** The name of a query parameter. */
  query?: string;
  /**
   * Your own function to read the tenant from a request. Return `undefined` if the request names
   * none. The result is checked against the token.
   */
  resolve?(request: TenantRequest): string | undefined | Promise<string | undefined>;
  /**
   * Lets the request and the token use different names for the same tenant, such as `acme` in the
   * subdomain and its alias `org_9ybs` in the token. The token is then checked only after the
   * registry lookup, so a caller with a valid token can find out which tenants exist. Default
   * false.
   */
  matchAliases?: boolean;
}

/** A claim's name, a dotted path such as `o.id`, or a list of keys taken literally. */
export type ClaimPath = string | string[];

/**
 * An identity provider whose tokens are accepted. Its keys come from one of `discoveryUrl`,
 * `jwksUrl`, `jwks`, `publicKey` and `secret`. If none is set, they come from OpenID discovery at
 * `issuer`.
 */
export interface IssuerConfig {
  /** The exact `iss` of its tokens. `{tenantid}` is a placeholder for the tenant claim's value. */
  issuer: string;
  /** A token's audience must include one of these. `false` skips the check. */
  audience: string | string[] | false;
  /** The claim that holds the audience: `client_id` for Cognito, `azp` for Clerk. Default `aud`. */
  audienceClaim?: string;
  /** The URL of the OpenID discovery document, if it is not at the usual path under `issuer`. */
  discoveryUrl?: string;
  /** The URL of the issuer's JSON Web Key Set. */
  jwksUrl?: string;
  /** An inline set of public keys. */
  jwks?: JSONWebKeySet;
  /** One public key or certificate, as PEM text. */
  publicKey?: string;
  /** A shared HMAC secret of at least 32 bytes, used as UTF-8 text. */
  secret?: string;
  /** Lets keys be fetched without TLS from a host other than loopback. Default false. */
  allowHttp?: boolean;
  /** The accepted signature algorithms. Default: all that suit the keys. */
  algorithms?: string[];
  /**
   * The claim that holds the tenant's id or alias, as a string, a list, or a map keyed by name.
   * With `false`, every token is valid for all of the issuer's `tenants`. Default `tenant_id`.
   */
  tenantClaim?: ClaimPath | false;
  /**
   * The claim that must hold the tenant's `uid`, or a list with it. It keeps a token from working
   * for a later tenant of the same id. Default: none.
   */
  tenantUidClaim?: ClaimPath;
  /**
   * A token is refused if one of these claims has the given value, or one of a list of values:
   * `{ sts: 'pending' }` for Clerk. A token without the claim is accepted.
   */
  refusedClaims?: Record<string, string | boolean | string[]>;
  /** Limits this issuer's tokens to these tenants, by id or alias. Default: any tenant. */
  tenants?: string[];
  /**
   * The claims that scopes are read from. Default `scope`, `scp`, `permissions`, `roles` and
   * `realm_access.roles`.
   */
  scopeClaims?: ClaimPath[];
  /** Lets this issuer grant `adminScope`. Default false. */
  admin?: boolean;
  /**
   * Lets any of `scopeClaims` grant `adminScope` in a token that names a tenant. Normally only
   * `scope` and `scp` can, because customers can often assign roles within their own organisation.
   * Default false.
   */
  adminFromTenantRoles?: boolean;
}

/**
 * A caller, as `auth.authenticate` describes it.
 *
 * ```ts
 * import type { Identity, Tenant } from 'leasehold';
 *
 * const ofApiKey = (tenant: Tenant, key: { id: string; scopes: string[] }): Identity => ({
 *   tenant: tenant.id,
 *   tenantUid: tenant.uid,
 *   subject: `key:${key.id}`,
 *   scopes: key.scopes,
 * });
 * ```
 */
export interface Identity {
  /** The id or an alias of the one tenant that the caller may act for. */
  tenant: string;
  /** If given, the request gets 401 unless this is the tenant's `uid`. */
  tenantUid?: string | null | undefined;
  /** Becomes `request.auth.subject`. */
  subject?: string | null | undefined;
  /** Become `request.auth.scopes`, without the admin scope. */
  scopes?: readonly string[] | null | undefined;
  /** Become `request.auth.claims`. */
  claims?: object | null | undefined;
}

type NoIdentity = undefined | null | false | '' | 0 | void;

/** The `auth` key of the configuration. */
export interface AuthConfig {
  /** The accepted identity providers. If there are none, every token is refused. */
  issuers?: IssuerConfig[];
  /**
   * The application's own way to know the caller, such as a session cookie or an API key. It runs
   * before the token, the body and the lease, and never on admin routes. A falsy answer leaves the
   * request to its token, and a throw refuses it. `chosenTenant` is the id or alias that the request
   * names by `tenantChoice`, which proves nothing about the caller.
   */
  authenticate?: (
    request: FastifyRequest,
    chosenTenant: string | undefined,
  ) => Identity | NoIdentity | Promise<Identity | NoIdentity>;
  /** The words that are accepted before a token in `Authorization`. Default `["Bearer"]`. */
  schemes?: string[];
  /** The scope that the admin API requires. Default `leasehold:admin`. */
  adminScope?: string;
  /** How a request chooses a tenant. If unset, a token that lists several tenants is refused. */
  tenantChoice?: TenantChoice;
  /** The request property for the caller, if the application has its own `auth`. Default `auth`. */
  decorator?: string;
  /** A longer token is refused. Default 16,384. */
  maxTokenBytes?: number;
  /** How many verified tokens are cached in memory. Default 10,000. */
  maxCachedTokens?: number;
  /** How far a token's `nbf` may be in the future. It does not apply to `exp`. Default 5,000. */
  clockToleranceMs?: number;
  /**
   * How long fetched keys are used, and so how long a key may still work after its issuer removes
   * it. Default 600,000.
   */
  keysMaxAgeMs?: number;
  /**
   * How long to wait after fetching keys before an unknown key id or a failure causes another
   * fetch. Default 5,000.
   */
  keysCooldownMs?: number;
  /** The time limit for one fetch of keys, including discovery. Default 5,000. */
  keysTimeoutMs?: number;
}
