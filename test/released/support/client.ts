import { eventually } from '../../support/app.ts';

const OPERATION_LIMIT_MS = 60_000;

/**
 * Gives `call(method, path, body?, headers?)`, which returns the reply's body. For a reply that is
 * not a success, it throws an error with the problem's `code`. A Buffer is sent as it is.
 */
export function client(origin, token) {
  return async (method, path, body?, more?) => {
    const isBinary = Buffer.isBuffer(body);
    const headers = { authorization: `Bearer ${await token}`, ...more };
    if (body) headers['content-type'] = `application/${isBinary ? 'octet-stream' : 'json'}`;
    const reply = await fetch(origin + path, {
      method,
      headers,
      body: isBinary ? body : JSON.stringify(body),
    });
    const isJson = /json/.test(reply.headers.get('content-type'));
    const content = isJson ? await reply.json() : Buffer.from(await reply.arrayBuffer());
    if (reply.ok) return content;
    const message = `${method} ${path} gave ${reply.status} ${content.code}: ${content.detail}`;
    throw Object.assign(new Error(message), { code: content.code });
  };
}

/** Adds the clients `admin` and `as(tenant)` to a running server. */
export function withClients(server, issuer) {
  return {
    ...server,
    admin: client(server.origin, issuer.adminToken()),
    as: (tenant) => client(server.origin, issuer.token(tenant)),
  };
}

/** The code that a tenant's requests are refused with, or `served`. */
export const answerTo = (call) =>
  call('GET', '/v1/tenant').then(
    () => 'served',
    (error) => error.code,
  );

/** Waits for an operation, and throws unless it succeeds. */
export async function succeeded({ admin }, { id }) {
  let operation;
  await eventually(async () => {
    operation = await admin('GET', `/admin/operations/${id}`);
    return operation.finishedAt;
  }, OPERATION_LIMIT_MS).catch((error) => {
    if (error.code) throw error;
  });
  if (operation?.status === 'succeeded') return operation;
  throw new Error(`The operation has not succeeded: ${JSON.stringify(operation)}`);
}

export async function move(server, tenant, mode) {
  return succeeded(server, await server.admin('POST', `/admin/tenants/${tenant}/move`, { mode }));
}

export async function importArchive(server, archive, query) {
  const path = `/admin/imports?${new URLSearchParams(query)}`;
  return succeeded(server, await server.admin('POST', path, archive));
}
