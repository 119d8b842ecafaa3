import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { pino } from 'pino';
import { Value } from 'typebox/value';
import { Authenticator } from '../../src/auth/authenticator.ts';
import { authSchema } from '../../src/config/auth-schema.ts';
import { checkAuth } from '../../src/config/check-auth.ts';

export const withDefaults = (config) => Value.Default(authSchema, config);

/** An authenticator for a configuration that must be valid, with shorthands for a request. */
export function setUp(config) {
  const settings = withDefaults(config);
  assert.deepEqual([...Value.Errors(authSchema, settings), ...checkAuth(settings)], []);
  const logged = [];
  const auth = new Authenticator(settings, pino({}, { write: (line) => logged.push(line) }));
  const callerOf = async (token) => auth.authenticate(`Bearer ${await token}`);
  const tenantOf = async (token, parts = {}) =>
    auth.chooseTenant(await callerOf(token), request(parts));
  return { auth, logged, callerOf, tenantOf };
}

export const request = (parts = {}) => ({
  headers: {},
  hostname: 'localhost',
  params: {},
  query: {},
  ...parts,
});

/** Freezes `Date.now` for one test, and returns a function that advances it. */
export function stopClock(t) {
  const real = Date.now;
  let now = real();
  Date.now = () => now;
  t.teardown(() => (Date.now = real));
  return (ms) => (now += ms);
}

/** A loopback server for one test. Add `request` listeners to it. */
export async function listen(t) {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  t.teardown(() => server.close().closeAllConnections());
  return { server, url: `http://127.0.0.1:${server.address().port}` };
}

/** Serves `documents[path]`: an object as JSON, or a function that writes the reply itself. */
export async function serveDocuments(t) {
  const { server, url } = await listen(t);
  const site = { server, url, documents: {}, requests: 0 };
  server.on('request', (incoming, reply) => {
    site.requests++;
    const document = site.documents[incoming.url];
    if (typeof document === 'function') document(reply);
    else reply.writeHead(document ? 200 : 404).end(JSON.stringify(document));
  });
  return site;
}
