import { decodeJwt, type JWTPayload } from 'jose';
import { LRUCache } from 'lru-cache';
import type { TenantRequest } from '../config/auth-config.ts';
import {
  TENANT_PLACEHOLDER,
  type AuthSettings,
  type IssuerSettings,
} from '../config/auth-settings.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import type { Log } from '../log.ts';
import type { Caller } from './caller.ts';
import { createTenantChoiceReader, type TenantChoiceReader } from './tenant-choice-reader.ts';
import { buildCaller, readTenantNames } from './claims.ts';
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

/** The tenants that a caller's token lists, and its issuer. Computed when the token is verified. */
interface TokenTenants {
  issuer: IssuerSettings;
  tenants: ReturnType<typeof readTenantNames>;
}

/**
 * Turns a request into a caller and the name of a tenant. A request for tenant data needs all three
 * steps: {@link authenticate}, {@link chooseTenant} and, after the registry lookup, {@link
 * permits}.
 */
export class Authenticator {
  readonly #settings: AuthSettings;
  readonly #issuers: Issuer[];
  readonly #exactIssuers: Map<unknown, Issuer>;
  readonly #choiceReader: TenantChoiceReader | undefined;
  readonly #cache: LRUCache<string, CachedToken>;
  readonly #tokenTenants = new WeakMap<Caller, TokenTenants>();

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
    this.#cache = new LRUCache({ max: settings.maxCachedTokens });
  }

  /**
   * Verifies the value of an `Authorization` header. Returns synchronously for a cached token.
   * Throws or rejects with `TOKEN_MISSING`, `TOKEN_INVALID` or `KEYS_UNAVAILABLE`.
   */
  authenticate(authorization: string | undefined): Caller | Promise<Caller> {
    if (!authorization) throw missingToken();
    const cached = this.#cache.get(cacheKey(authorization));
    if (cached?.authorization === authorization && Date.now() < cached.validUntil) {
      return cached.caller;
    }
    return this.#verify(authorization);
  }

  /**
   * Returns the id or alias of the tenant that the request is for. Returns a promise only when the
   * configured `resolve` function does. Throws or rejects with `TENANT_CLAIM_INVALID`, with
   * `FORBIDDEN` if the request chooses a tenant that the token does not list, or with
   * `VALIDATION_FAILED` if the choice is not a valid id or alias.
   */
  chooseTenant(caller: Caller, request: TenantRequest): string | Promise<string> {
    const { issuer, tenants } = this.#tokenTenantsOf(caller);
    if ('problem' in tenants) throw invalidClaim(issuer, tenants.problem);
    const choice = this.#choiceReader?.read(request);
    return isThenable(choice)
      ? Promise.resolve(choice).then((chosen) => this.#choose(issuer, tenants, chosen))
      : this.#choose(issuer, tenants, choice);
  }

  /** Whether the token lists this tenant, by id or alias, and the issuer's `tenants` allow it. */
  permits(caller: Caller, tenant: { id: string; aliases: readonly string[] }): boolean {
    const { issuer, tenants } = this.#tokenTenantsOf(caller);
    if ('problem' in tenants || !includesTenant(tenants, tenant)) return false;
    return !issuer.tenants || includesTenant(issuer.tenants, tenant);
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
    const scheme = /^bearer +(?=\S)/i.exec(authorization);
    if (!scheme) throw missingToken();
    const token = authorization.slice(scheme[0].length);
    if (token.length > maxTokenBytes) throw invalidToken(`is longer than ${maxTokenBytes} bytes`);
    const issuer = this.#issuerOf(token);
    const { claims, validUntil } = await issuer.verify(token);
    const { settings } = issuer;
    const caller = buildCaller(claims, settings, adminScope);
    this.#tokenTenants.set(caller, {
      issuer: settings,
      tenants: readTenantNames(claims, settings),
    });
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

  #tokenTenantsOf(caller: Caller): TokenTenants {
    const found = this.#tokenTenants.get(caller);
    if (found) return found;
    throw new LeaseholdError('INTERNAL', 'This caller did not come from authenticate().');
  }

  #choose(issuer: IssuerSettings, tenants: readonly string[], choice: unknown): string {
    if (choice === undefined || choice === null || choice === '') {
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
      throw invalidClaim(issuer, 'is not a valid tenant id or alias');
    }
    if (typeof choice !== 'string' || !TENANT_NAME.test(choice)) {
      const message = `The tenant chosen by ${this.#choiceReader?.source} must be one tenant id or alias.`;
      throw new LeaseholdError('VALIDATION_FAILED', message);
    }
    if (tenants.includes(choice) || this.#settings.tenantChoice?.matchAliases) return choice;
    throw new LeaseholdError('FORBIDDEN', `The token does not list the tenant "${choice}".`);
  }
}

function includesTenant(
  names: readonly string[],
  tenant: { id: string; aliases: readonly string[] },
): boolean {
  return names.includes(tenant.id) || tenant.aliases.some((alias) => names.includes(alias));
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && value !== null && 'then' in value;
}

function missingToken(): LeaseholdError {
  return new LeaseholdError('TOKEN_MISSING', 'Send a token as "Authorization: Bearer <token>".');
}

function invalidClaim({ tenantClaim }: IssuerSettings, problem: string): LeaseholdError {
  const name = [tenantClaim].flat().join('.');
  return new LeaseholdError('TENANT_CLAIM_INVALID', `The token's "${name}" claim ${problem}.`);
}
