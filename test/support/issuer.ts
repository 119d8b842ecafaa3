import { randomUUID } from 'node:crypto';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';

/**
 * An identity provider with a fresh key. `config` is its entry for `auth.issuers`. Tokens are
 * promises, last an hour, and take claims that replace the usual ones; `undefined` drops a claim.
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
