import type { ClaimPath } from '../config/auth-config.ts';
import type { IssuerSettings } from '../config/auth-settings.ts';
import { deepFreeze } from '../config/deep-freeze.ts';
import type { Caller } from './caller.ts';

type Claims = Caller['claims'];

const isMap = (value: unknown): value is Claims =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/**
 * Reads a claim. A string is tried as a literal key first and as a dotted path second, because
 * Auth0's claim names are URLs and so contain dots.
 */
export function readClaim(claims: Claims, path: ClaimPath): unknown {
  if (typeof path === 'string') {
    return Object.hasOwn(claims, path) ? claims[path] : readClaim(claims, path.split('.'));
  }
  return path.reduce<unknown>(
    (value, key) => (isMap(value) && Object.hasOwn(value, key) ? value[key] : undefined),
    claims,
  );
}

/** The tenant ids or aliases that a token lists, or what is wrong with its tenant claim. */
export function readTenantNames(
  claims: Claims,
  issuer: IssuerSettings,
): string[] | { problem: string } {
  if (issuer.tenantClaim === false) return issuer.tenants ?? [];
  const value = readClaim(claims, issuer.tenantClaim);
  if (value === undefined) return { problem: 'is missing' };
  // A map's values must be objects. Otherwise `{ id: 'acme' }` would name a tenant called `id`.
  const keyedByName = isMap(value) && Object.values(value).every(isMap);
  const names: unknown[] = keyedByName ? Object.keys(value) : [value].flat();
  if (!names.every((name) => typeof name === 'string')) {
    return { problem: 'must be a string, a list of strings or a map of objects keyed by tenant' };
  }
  return names.length === 0 || names.includes('') ? { problem: 'is empty' } : [...new Set(names)];
}

/** Builds the caller from verified claims. Freezes `claims` too. */
export function buildCaller(claims: Claims, issuer: IssuerSettings, adminScope: string): Caller {
  const { scopeClaims, tenantClaim } = issuer;
  const namesTenant = tenantClaim === false || readClaim(claims, tenantClaim) !== undefined;
  const adminClaims =
    namesTenant && !issuer.adminFromTenantRoles ? scopeClaims.filter(isOAuthScope) : scopeClaims;
  const admin = issuer.admin && scopesIn(claims, adminClaims).includes(adminScope);
  return deepFreeze({
    subject: typeof claims.sub === 'string' ? claims.sub : undefined,
    issuer: String(claims.iss),
    scopes: scopesIn(claims, scopeClaims).filter((scope) => admin || scope !== adminScope),
    claims,
    admin,
  });
}

const isOAuthScope = (path: ClaimPath): boolean => path === 'scope' || path === 'scp';

function scopesIn(claims: Claims, paths: ClaimPath[]): string[] {
  // Only a string claim is split at spaces. In a list, "not leasehold:admin" is a single role.
  const scopes = paths
    .map((path) => readClaim(claims, path))
    .flatMap((value) => (typeof value === 'string' ? value.split(' ') : value));
  return [...new Set(scopes)].filter(
    (scope): scope is string => typeof scope === 'string' && !!scope,
  );
}
