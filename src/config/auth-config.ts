import type { JSONWebKeySet } from 'jose';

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
