import type { Identity } from '../config/auth-config.ts';
import type { IssuerSettings } from '../config/auth-settings.ts';
import type { Caller } from './caller.ts';
import { readClaim, readTenantNames } from './claims.ts';

/** The tenants that a caller may act for. */
export interface Grant {
  /** What the caller has presented, as the subject of an error message. */
  readonly holder: string;
  /** Where the names come from, as the subject of an error message. */
  readonly source: string;
  /** The tenants' ids or aliases, or what is wrong with the claim that should hold them. */
  readonly tenants: ReturnType<typeof readTenantNames>;
  /** If set, the tenant must also be one of these, by id or alias. */
  readonly allowed?: readonly string[] | undefined;
  /** If set, the tenant's uid must be one of these. */
  readonly uids?: readonly unknown[] | undefined;
}

export function grantOfToken(claims: Caller['claims'], issuer: IssuerSettings): Grant {
  const { tenantClaim, tenantUidClaim } = issuer;
  return {
    holder: 'The token',
    source: `The token's "${[tenantClaim].flat().join('.')}" claim`,
    tenants: readTenantNames(claims, issuer),
    allowed: issuer.tenants,
    uids: tenantUidClaim === undefined ? undefined : [readClaim(claims, tenantUidClaim)].flat(),
  };
}

export function grantOfIdentity({ tenant, tenantUid }: Identity): Grant {
  const uids = tenantUid ? [tenantUid.toLowerCase()] : undefined;
  return {
    holder: "The caller's identity",
    source: "The caller's tenant",
    tenants: [tenant],
    uids,
  };
}
