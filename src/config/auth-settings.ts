import type { AuthConfig, IssuerConfig, TenantChoice } from './auth-config.ts';

/** {@link IssuerConfig} with its defaults filled in. */
export type IssuerSettings = IssuerConfig &
  Required<Pick<IssuerConfig, 'audienceClaim' | 'tenantClaim' | 'scopeClaims' | 'admin'>>;

/** {@link AuthConfig} with every default filled in. */
export interface AuthSettings extends Required<
  Omit<AuthConfig, 'issuers' | 'tenantChoice' | 'authenticate'>
> {
  issuers: IssuerSettings[];
  tenantChoice?: TenantChoice;
  authenticate?: AuthConfig['authenticate'];
}

/** Stands for the tenant in `issuer`. Spelled as in Microsoft Entra's discovery document. */
export const TENANT_PLACEHOLDER = '{tenantid}';
export const SECRET_ALGORITHMS = ['HS256', 'HS384', 'HS512'];
export const PUBLIC_KEY_ALGORITHMS = [
  ...['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'],
  ...['ES256', 'ES384', 'ES512', 'EdDSA', 'Ed25519'],
];
