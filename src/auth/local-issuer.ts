import { SignJWT } from 'jose/jwt/sign';
import type { IssuerConfig } from '../config/auth-config.ts';

/** The `iss` of the tokens of `leasehold dev` and of test apps. `leasehold serve` refuses it. */
export const LOCAL_ISSUER = 'urn:leasehold:development';

export const DEFAULT_ADMIN_SCOPE = 'leasehold:admin';

const AUDIENCE = 'leasehold';

export function localIssuer(secret: string): IssuerConfig {
  return { issuer: LOCAL_ISSUER, audience: AUDIENCE, secret, admin: true };
}

/** A token that lasts 30 days, unless `claims` say otherwise. */
export function signLocalToken(secret: string, claims: Record<string, unknown>): Promise<string> {
  const exp = Math.floor(Date.now() / 1000) + 30 * 86_400;
  return new SignJWT({ iss: LOCAL_ISSUER, aud: AUDIENCE, sub: 'developer', exp, ...claims })
    .setProtectedHeader({ alg: 'HS256' })
    .sign(Buffer.from(secret));
}
