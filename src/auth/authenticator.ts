import { decodeJwt, type JWTPayload } from 'jose';
import { LRUCache } from 'lru-cache';
import type { TenantRequest } from '../config/auth-config.ts';
import type { Identity } from '../config/auth-config.ts';
import { TENANT_PLACEHOLDER, type AuthSettings } from '../config/auth-settings.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import type { Log } from '../log.ts';
import type { Caller } from './caller.ts';
import { createTenantChoiceReader, type TenantChoiceReader } from './tenant-choice-reader.ts';
import { buildCaller } from './claims.ts';
import { grantOfIdentity, grantOfToken, type Grant } from './grant.ts';
import { callerOf } from './identity.ts';
import { includesTenant } from './includes-tenant.ts';
import { invalidToken, Issuer } from './issuer.ts';

const TENANT_NAME = /^[A-Za-z0-9][\w.:-]{0,127}$/;
const CACHE_KEY_LENGTH = 32;

/**
 * Tokens are cached by the end of their signature, which is faster to hash than a whole token. A
 * cache hit is still compared with the whole header.
 */
const cacheKey = (authorization: string): string => authorization.slice(-CACHE_KEY_LENGTH);

interface CachedToken {
  authorization: string;
  caller: Caller;
  validUntil: number;
}

/**
 * Turns a request into a caller and the name of a tenant. A caller needs all three steps to reach
 * tenant data: {@link authenticate} or {@link acceptIdentity}, then {@link chooseTenant} and, after
 * the registry lookup, {@link permits} and {@link matchesUid}.
 */
export class Authenticator {
  readonly #settings: AuthSettings;
  readonly #issuers: Issuer[];
  readonly #exactIssuers: Map<unknown, Issuer>;
  readonly #choiceReader: TenantChoiceReader | undefined;
  readonly #cache: LRUCache<string, CachedToken>;
  /** In lower case. */
  readonly #schemes: Set<string>;
  readonly #grants = new WeakMap<Caller, Grant>();

  /** Does no I/O: keys are fetched when the first token needs them. */
  constructor(settings: AuthSettings, log: Log) {
    this.#settings = settings;
    this.#issuers = settings.issuers.map((issuer) => new Issuer(issuer, settings, log));
    this.#exactIssuers = new Map(
      this.#issuers
        .filter((issuer) => !issuer.settings.issuer.includes(TENANT_PLACEHOLDER))
        .map((issuer) => [issuer.settings.issuer, issuer]),
    );
    this.#choiceReader = settings.tenantChoice && createTenantChoiceReader(settings.tenantChoice);
    this.#schemes = new Set(settings.schemes.map((scheme) => scheme.toLowerCase()));
    this.#cache = new LRUCache({ max: settings.maxCachedTokens });
  }

  /** Whether an `Authorization` header has a token after one of the words in `auth.schemes`. */
  hasToken(authorization: string | undefined): boolean {
    return this.#schemes.has(schemeOf(authorization));
  }

  /**
   * Verifies the value of an `Authorization` header. Returns synchronously for a cached token.
   * Throws or rejects with `TOKEN_MISSING`, `TOKEN_INVALID` or `KEYS_UNAVAILABLE`.
   *
   * Admin routes accept `Bearer` whatever `auth.schemes` says, because the console sends that.
   */
  authenticate(authorization = '', isAdminRoute = false): Caller | Promise<Caller> {
    const scheme = schemeOf(authorization);
    if (!this.#schemes.has(scheme) && !(isAdminRoute && scheme === 'bearer')) {
      throw this.#missingToken(isAdminRoute);
    }
    const cached = this.#cache.get(cacheKey(authorization));
    if (cached?.authorization === authorization && Date.now() < cached.validUntil) {
      return cached.caller;
    }
    return this.#verify(authorization);
  }

  /** Turns a checked answer of `auth.authenticate` into a caller. */
  acceptIdentity(identity: Identity): Caller {
    const caller = callerOf(identity, this.#settings.adminScope);
    this.#grants.set(caller, grantOfIdentity(identity));
    return caller;
  }

  /**
   * Returns the id or alias that the request chooses by `auth.tenantChoice`, if any. Returns a
   * promise only when the configured `resolve` function does. Throws or rejects with
   * `VALIDATION_FAILED` if the choice is not a valid id or alias.
   */
  readChoice(request: TenantRequest): string | undefined | Promise<string | undefined> {
    const choice = this.#choiceReader?.read(request);
    return isThenable(choice)
      ? Promise.resolve(choice).then((chosen) => this.#checkChoice(chosen))
      : this.#checkChoice(choice);
  }

  /** Returns a result of {@link readChoice}, or throws `VALIDATION_FAILED` if there is none. */
  requireChoice(choice: string | undefined): string {
    if (choice !== undefined) return choice;
    const message = `This route needs a tenant. Choose one with ${this.#choiceReader?.source}.`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }

  /** {@link readChoice} and {@link tenantFor} in one step. */
  chooseTenant(caller: Caller, request: TenantRequest): string | Promise<string> {
    // A caller without tenants is refused before the application's `resolve` runs.
    this.#tenantsOf(caller);
    const choice = this.readChoice(request);
    return choice instanceof Promise
      ? choice.then((chosen) => this.tenantFor(caller, chosen))
      : this.tenantFor(caller, choice);
  }

  /**
   * Returns the id or alias of the tenant that a request with this caller and choice is for. Throws
   * `TENANT_CLAIM_INVALID`, or `FORBIDDEN` if the choice is none of the caller's tenants.
   */
  tenantFor(caller: Caller, choice: string | undefined): string {
    const tenants = this.#tenantsOf(caller);
    if (choice !== undefined) {
      if (tenants.includes(choice) || this.#settings.tenantChoice?.matchAliases) return choice;
      const { holder } = this.#grantOf(caller);
      throw new LeaseholdError('FORBIDDEN', `${holder} does not list the tenant "${choice}".`);
    }
    if (tenants.length > 1) {
      const advice = this.#choiceReader
        ? `Choose one with ${this.#choiceReader.source}.`
        : 'Send a token for a single tenant, or configure auth.tenantChoice.';
      throw new LeaseholdError(
        'TENANT_CLAIM_INVALID',
        `The token lists several tenants. ${advice}`,
      );
    }
    const only = tenants[0];
    if (only !== undefined && TENANT_NAME.test(only)) return only;
    throw invalidClaim(this.#grantOf(caller), 'is not a valid tenant id or alias');
  }

  /** Whether the caller has this tenant, by id or alias, and the issuer's `tenants` allow it. */
  permits(caller: Caller, tenant: { id: string; aliases: readonly string[] }): boolean {
    const { tenants, allowed } = this.#grantOf(caller);
    if ('problem' in tenants || !includesTenant(tenants, tenant)) return false;
    return !allowed || includesTenant(allowed, tenant);
  }

  /** Whether the caller's credentials are bound to this tenant's uid, or to none. */
  matchesUid(caller: Caller, uid: string): boolean {
    return this.#grantOf(caller).uids?.includes(uid) ?? true;
  }

  /**
   * Fetches every issuer's keys, and returns the issuers for which that failed, with the reason.
   */
  async checkKeys(): Promise<{ issuer: string; error: string }[]> {
    const checks = this.#issuers.map(({ keys, settings: { issuer } }) =>
      keys.latest().then(
        () => [],
        (error: Error) => [{ issuer, error: messageOf(error.cause) }],
      ),
    );
    return (await Promise.all(checks)).flat();
  }

  async #verify(authorization: string): Promise<Caller> {
    const { maxTokenBytes, adminScope } = this.#settings;
    const token = authorization.replace(/^\S+ +/, '');
    if (token.length > maxTokenBytes) throw invalidToken(`is longer than ${maxTokenBytes} bytes`);
    const issuer = this.#issuerOf(token);
    const { claims, validUntil } = await issuer.verify(token);
    const { settings } = issuer;
    const caller = buildCaller(claims, settings, adminScope);
    this.#grants.set(caller, grantOfToken(claims, settings));
    this.#cache.set(cacheKey(authorization), { authorization, caller, validUntil });
    return caller;
  }

  #issuerOf(token: string): Issuer {
    let claims: JWTPayload;
    try {
      claims = decodeJwt(token);
    } catch {
      throw invalidToken('is not a signed JWT');
    }
    const issuer =
      this.#exactIssuers.get(claims.iss) ??
      this.#issuers.find((candidate) => candidate.matchesTemplate(claims));
    if (!issuer) throw invalidToken('does not name an accepted issuer in its "iss" claim');
    return issuer;
  }

  #grantOf(caller: Caller): Grant {
    const found = this.#grants.get(caller);
    if (found) return found;
    throw new LeaseholdError('INTERNAL', 'This caller did not come from authenticate().');
  }

  #tenantsOf(caller: Caller): readonly string[] {
    const grant = this.#grantOf(caller);
    if ('problem' in grant.tenants) throw invalidClaim(grant, grant.tenants.problem);
    return grant.tenants;
  }

  #checkChoice(choice: unknown): string | undefined {
    if (choice === undefined || choice === null || choice === '') return undefined;
    if (typeof choice === 'string' && TENANT_NAME.test(choice)) return choice;
    const message = `The tenant chosen by ${this.#choiceReader?.source} must be one tenant id or alias.`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }

  #missingToken(isAdminRoute: boolean): LeaseholdError {
    const settings = this.#settings;
    const header = `"Authorization: ${isAdminRoute ? 'Bearer' : settings.schemes[0]} <token>"`;
    const message =
      settings.authenticate && !isAdminRoute
        ? 'The request has no valid credentials.'
        : `Send a token as ${header}.`;
    return new LeaseholdError('TOKEN_MISSING', message);
  }
}

/** The first word of an `Authorization` header in lower case, or '' if nothing follows it. */
const schemeOf = (authorization = ''): string =>
  /^\S+(?= +\S)/.exec(authorization)?.[0].toLowerCase() ?? '';

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && value !== null && 'then' in value;
}

function invalidClaim({ source }: Grant, problem: string): LeaseholdError {
  return new LeaseholdError('TENANT_CLAIM_INVALID', `${source} ${problem}.`);
}
