import { once } from 'node:events';
import t from 'tap';
import { createIssuer } from '../support/issuer.ts';
import { serveDocuments, setUp, stopClock } from './setup.ts';

const MAX_AGE_MS = 600_000;
const COOLDOWN_MS = 5_000;
const DISCOVERY = '/.well-known/openid-configuration';
const [old, next] = [await createIssuer(), await createIssuer()];
const { issuer } = old.config;

async function published(t, settings = {}) {
  const site = await serveDocuments(t);
  const path = '/keys?key=hunter2';
  const publish = (document) => (site.documents[path] = document);
  publish(old.config.jwks);
  const issuers = [{ issuer, audience: 'api', jwksUrl: site.url + path }];
  return { site, publish, advance: stopClock(t), ...setUp({ issuers, ...settings }) };
}

const codesOf = async (count, attempt) => {
  const results = await Promise.allSettled(Array.from({ length: count }, attempt));
  return [...new Set(results.map(({ reason }) => reason?.code ?? 'accepted'))];
};

t.test('many first tokens share one fetch', async (t) => {
  const { site, callerOf } = await published(t);
  t.same(await codesOf(20, () => callerOf(old.token('acme'))), ['accepted']);
  t.equal(site.requests, 1);
});

t.test('a new key works with no restart', async (t) => {
  const { publish, advance, tenantOf } = await published(t);
  await tenantOf(old.token('acme'));
  publish(next.config.jwks);
  advance(COOLDOWN_MS);
  t.equal(await tenantOf(next.token('acme')), 'acme');
});

t.test('a removed key stops working within keysMaxAgeMs, cached tokens included', async (t) => {
  for (const keysMaxAgeMs of [MAX_AGE_MS, COOLDOWN_MS / 5]) {
    await t.test(`of ${keysMaxAgeMs}`, async (t) => {
      const { publish, advance, callerOf } = await published(t, { keysMaxAgeMs });
      const [early, late] = [await old.token('acme'), await old.token('globex')];
      await callerOf(early);
      publish(next.config.jwks);
      advance(keysMaxAgeMs - 1);
      await callerOf(late);
      await callerOf(next.token('acme'));
      advance(1);
      await t.rejects(callerOf(early), { code: 'TOKEN_INVALID' });
      await t.rejects(callerOf(late), { code: 'TOKEN_INVALID' });
    });
  }
});

t.test('unknown key ids cause one fetch per cooldown', async (t) => {
  const { site, advance, callerOf } = await published(t);
  const unknown = (_, index) => callerOf(next.sign({}, { kid: `kid-${index}` }));
  for (const expected of [1, 2]) {
    t.same(await codesOf(20, unknown), ['TOKEN_INVALID']);
    advance(COOLDOWN_MS - 1);
    t.same(await codesOf(20, unknown), ['TOKEN_INVALID']);
    t.equal(site.requests, expected);
    advance(1);
  }
});

t.test('an outage is a 503, costs one fetch per cooldown, and ends by itself', async (t) => {
  const { site, publish, advance, callerOf, logged } = await published(t);
  const token = await old.token('acme');
  publish(undefined);
  await t.rejects(callerOf(token), {
    code: 'KEYS_UNAVAILABLE',
    statusCode: 503,
    retryAfterMs: COOLDOWN_MS,
  });
  t.same(await codesOf(20, () => callerOf(token)), ['KEYS_UNAVAILABLE']);
  t.same([site.requests, logged.length], [1, 1]);
  t.notMatch(logged[0], 'hunter2');
  publish(old.config.jwks);
  advance(COOLDOWN_MS);
  t.has(await callerOf(token), { subject: 'user-1' });
});

t.test('known keys outlast an outage, but not their maximum age', async (t) => {
  const { site, publish, advance, callerOf } = await published(t);
  const token = await old.token('acme');
  await callerOf(token);
  publish(undefined);
  advance(MAX_AGE_MS / 2);
  const renewal = once(site.server, 'request');
  t.has(await callerOf(token), { subject: 'user-1' });
  await renewal;
  await t.rejects(callerOf(next.token('acme')), { code: 'KEYS_UNAVAILABLE' });
  advance(MAX_AGE_MS / 2 - 1);
  t.has(await callerOf(token), { subject: 'user-1' });
  advance(1);
  await t.rejects(callerOf(token), { code: 'KEYS_UNAVAILABLE' });
});

t.test('checkKeys says why a fetch fails', async (t) => {
  for (const [document, error, settings] of [
    [undefined, /\/keys: the status is 404/],
    [(reply) => reply.writeHead(302, { location: '/' }).end(), /status is 302/],
    [(reply) => reply.end('<html>'), /not JSON/],
    [(reply) => reply.end('null'), /not a JSON Web Key Set/],
    [(reply) => reply.end(' '.repeat(2 ** 20 + 1)), /larger than 1 MiB/],
    [(reply) => reply.destroy(), /closed|reset/i],
    [(reply) => reply.write('{'), /timeout/, { keysTimeoutMs: 50 }],
  ]) {
    await t.test(error.source, async (t) => {
      const { auth, publish } = await published(t, settings);
      publish(document);
      t.match(await auth.checkKeys(), [{ issuer, error }]);
    });
  }
});

t.test('discovery must name the same issuer and a sound key URL', async (t) => {
  const { url, documents } = await serveDocuments(t);
  documents['/keys'] = old.config.jwks;
  const check = (changes) => {
    documents[DISCOVERY] = { issuer: `${url}/`, jwks_uri: `${url}/keys`, ...changes };
    return setUp({
      issuers: [{ issuer: `${url}/`, audience: 'api' }, old.config],
    }).auth.checkKeys();
  };
  t.same(await check({}), []);
  t.match(await check({ issuer: url }), [{ error: `is for the issuer "${url}", not "${url}/"` }]);
  t.match(await check({ jwks_uri: undefined }), [{ error: /jwks_uri .* must be an https URL/ }]);
});
