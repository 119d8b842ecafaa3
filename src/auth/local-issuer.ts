import { SignJWT } from 'jose/jwt/sign';
import type { IssuerConfig } from '../config/auth-config.ts';

/** The `iss` of tokens signed by `leasehold dev` and by test apps. `leasehold serve` refuses it. */
export const LOCAL_ISSUER = 'urn:leasehold:development';

const AUDIENCE = 'leasehold';
const TOKEN_LIFETIME_SECONDS = 30 * 24 * 60 * 60;

/** The entry of `auth.issuers` that accepts the tokens signed with `secret`. */
export function localIssuer(secret: string): IssuerConfig {
  return { issuer: LOCAL_ISSUER, audience: AUDIENCE, secret, admin: true };
}

/** Signs a token for {@link localIssuer}. It expires in 30 days, unless `claims` sets `exp`. */
export function signLocalToken(secret: string, claims: Record<string, unknown>): Promise<string> {
  const exp = Math.floor(Date.now() / 1000) + TOKEN_LIFETIME_SECONDS;
  return new SignJWT({ iss: LOCAL_ISSUER, aud: AUDIENCE, sub: 'developer', exp, ...claims })
    .setProtectedHeader({ alg: 'HS256' })
    .sign(Buffer.from(secret));
}
