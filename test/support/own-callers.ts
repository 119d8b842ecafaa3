import { startApp } from './app.ts';
import { createIssuer } from './issuer.ts';

export const anonymous = (value = true) => ({ config: { leasehold: { anonymous: value } } });

/** Answers with who asks, and for which tenant. */
export const who = ({ auth, tenant }) => ({ tenant: tenant.id, ...auth });

/**
 * Starts an app that has an issuer, and `auth` on top of it. Its `call(url, headers?, body?)` sends
 * no token, and `bearer(tenant, claims?)` makes the header for one.
 */
export async function startWithAuth(t, auth, config = {}) {
  const issuer = await createIssuer();
  const like = { issuer };
  const started = await startApp(t, {
    like,
    auth: { issuers: [issuer.config], ...auth },
    ...config,
  });
  return {
    ...started,
    tenants: started.app.leasehold.tenants,
    call: callerOf(started.app),
    bearer: async (tenant, claims?) => ({
      authorization: `Bearer ${await issuer.token(tenant, claims)}`,
    }),
  };
}

export const callerOf =
  (app) =>
  async (url, headers = {}, payload?) => {
    const reply = await app.inject({ method: payload ? 'POST' : 'GET', url, headers, payload });
    const body = /json/.test(reply.headers['content-type']) ? reply.json() : reply.body;
    return { status: reply.statusCode, body, headers: reply.headers };
  };

/** A reply as `401 TOKEN_MISSING`, or as `200 acme` for one from `who`. */
export const brief = ({ status, body }) => `${status} ${body.code ?? body.tenant}`;
