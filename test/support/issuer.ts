import { randomUUID } from 'node:crypto';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';

/**
 * A fake identity provider with a new key pair. `config` is its entry for `auth.issuers`. The
 * signing functions return a promise of a token that lasts an hour. The claims that they are given
 * override the default claims, and `undefined` removes a claim.
 */
export async function createIssuer({ issuer = 'https://issuer.test/', alg = 'ES256' } = {}) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  const kid = randomUUID();
  const sign = (claims: object, header: object = {}) =>
    new SignJWT({
      iss: issuer,
      aud: 'api',
      sub: 'user-1',
      exp: Math.floor(Date.now() / 1000) + 3600,
      ...claims,
    })
      .setProtectedHeader({ alg, kid, ...header })
      .sign(privateKey);

  return {
    config: {
      issuer,
      audience: 'api',
      jwks: { keys: [{ ...(await exportJWK(publicKey)), kid }] },
      tenantClaim: 'tenant_id',
      admin: true,
    },
    sign,
    token: (tenant: unknown, claims: object = {}) => sign({ tenant_id: tenant, ...claims }),
    adminToken: () => sign({ sub: 'operator', scope: 'leasehold:admin' }),
  };
}
