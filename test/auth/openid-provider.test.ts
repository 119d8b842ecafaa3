import { exportJWK, generateKeyPair } from 'jose';
import Provider from 'oidc-provider';
import t from 'tap';
import { listen, setUp } from './setup.ts';

t.test("a real OpenID provider's token is verified through discovery", async (t) => {
  const { server, url } = await listen(t);
  const { privateKey } = await generateKeyPair('RS256', { extractable: true });
  const client = { client_id: 'acme', client_secret: 'test-secret' };
  const audience = 'urn:example:api';
  const provider = new Provider(url, {
    jwks: { keys: [await exportJWK(privateKey)] },
    clients: [
      {
        ...client,
        grant_types: ['client_credentials'],
        response_types: [],
        token_endpoint_auth_method: 'client_secret_post',
      },
    ],
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: {
        defaultResource: () => audience,
        getResourceServerInfo: () => ({ scope: 'orders:read', accessTokenFormat: 'jwt' }),
      },
    },
    ttl: { ClientCredentials: 600 },
    extraTokenClaims: (_, token) => ({ tenant_id: token.clientId }),
  });
  server.on('request', provider.callback());

  const body = new URLSearchParams({
    ...client,
    grant_type: 'client_credentials',
    scope: 'orders:read',
  });
  const reply = await fetch(`${url}/token`, { method: 'POST', body });
  const { access_token: token } = await reply.json();

  const { callerOf, tenantOf } = setUp({ issuers: [{ issuer: url, audience }] });
  t.equal(await tenantOf(token), 'acme');
  t.has(await callerOf(token), { issuer: url, scopes: ['orders:read'], admin: false });
});
