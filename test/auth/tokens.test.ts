import { createPublicKey } from 'node:crypto';
import { inspect } from 'node:util';
import { decodeJwt, SignJWT, UnsecuredJWT } from 'jose';
import t from 'tap';
import { createIssuer } from '../support/issuer.ts';
import { setUp, stopClock } from './setup.ts';

const issuer = await createIssuer();
const { config } = issuer;
const other = await createIssuer({ issuer: 'https://other.test/' });
const seconds = (fromNow) => Math.floor(Date.now() / 1000) + fromNow;
const claims = decodeJwt(await issuer.token('acme'));
const hmac = (secret) =>
  new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret));

t.test('a valid token gives a deeply frozen caller', async (t) => {
  const { callerOf } = setUp({ issuers: [config] });
  const caller = await callerOf(
    issuer.token('acme', { scope: 'a  b', roles: ['b', 7, 'c d'], o: [{}] }),
  );
  t.has(caller, { subject: 'user-1', issuer: config.issuer, admin: false });
  t.strictSame(caller.scopes, ['a', 'b', 'c d']);
  t.ok([caller, caller.scopes, caller.claims, caller.claims.o[0]].every(Object.isFrozen));
});

t.test('only the Bearer scheme carries a token, in any case', async (t) => {
  const { auth } = setUp({ issuers: [config] });
  const token = await issuer.token('acme');
  for (const header of [undefined, '', 'Bearer', 'Bearer  ', 'Basic dTpw', token]) {
    await t.rejects(async () => auth.authenticate(header), { code: 'TOKEN_MISSING' });
  }
  t.has(await auth.authenticate(`bearer  ${token}`), { subject: 'user-1' });
});

t.test('a bad token is refused with its cause and none of its content', async (t) => {
  const { callerOf } = setUp({ issuers: [config, other.config] });
  const changed = (changes) => issuer.token('acme', changes);
  const [header, payload, signature] = (await issuer.token('acme')).split('.');
  const [, otherPayload] = (await issuer.token('globex')).split('.');
  await callerOf(`${header}.${payload}.${signature}`);
  for (const [token, message] of [
    ['nonsense', /not a signed JWT/],
    [`e.${payload}.${signature}`, /not a signed JWT/],
    [`${header}.${otherPayload}.${signature}`, /wrong signature/],
    [new UnsecuredJWT(claims).encode(), /algorithm/],
    [hmac(JSON.stringify(config.jwks.keys[0])), /algorithm/],
    [other.token('acme', { iss: config.issuer }), /unknown key/],
    [changed({ iss: 'https://issuer.test' }), /accepted issuer/],
    [changed({ iss: undefined }), /accepted issuer/],
    [changed({ aud: ['web'] }), /accepted audience/],
    [changed({ aud: undefined }), /accepted audience/],
    [changed({ exp: seconds(-60) }), /expired/],
    [changed({ exp: seconds(-1) }), /expired/],
    [changed({ exp: undefined }), /no valid "exp"/],
    [changed({ exp: 'never' }), /no valid "exp"/],
    [changed({ nbf: seconds(60) }), /not valid yet/],
    [changed({ padding: 'x'.repeat(13_000) }), /longer than 16384 bytes/],
  ]) {
    const error = await callerOf(token).catch((error) => error);
    t.match(error, { code: 'TOKEN_INVALID', message }, message.source);
    t.notMatch(inspect(error, { depth: null }), /user-1|eyJ/);
  }
});

t.test("an issuer's clock may be slightly ahead", async (t) => {
  const { tenantOf } = setUp({ issuers: [config] });
  t.equal(await tenantOf(issuer.token('acme', { nbf: seconds(3) })), 'acme');
});

t.test('the audience and the algorithms follow the settings', async (t) => {
  const tenantWith = (changes, aud) =>
    setUp({ issuers: [{ ...config, ...changes }] }).tenantOf(issuer.token('acme', { aud }));
  t.equal(await tenantWith({ audience: ['api', 'web'] }, 'web'), 'acme');
  t.equal(await tenantWith({ audience: false }, undefined), 'acme');
  await t.rejects(tenantWith({ algorithms: ['RS256'] }, 'api'), { message: /algorithm/ });
});

t.test('a PEM key verifies, and never serves as a secret', async (t) => {
  const key = createPublicKey({ key: config.jwks.keys[0], format: 'jwk' });
  const publicKey = key.export({ type: 'spki', format: 'pem' });
  const { tenantOf } = setUp({ issuers: [{ issuer: config.issuer, audience: 'api', publicKey }] });
  const otherType = await createIssuer({ alg: 'Ed25519' });
  t.equal(await tenantOf(issuer.token('acme')), 'acme');
  await t.rejects(tenantOf(hmac(publicKey)), { code: 'TOKEN_INVALID' });
  await t.rejects(tenantOf(otherType.token('acme')), { code: 'TOKEN_INVALID' });
});

t.test('a shared secret verifies', async (t) => {
  const secret = 's'.repeat(32);
  const { tenantOf } = setUp({ issuers: [{ issuer: config.issuer, audience: 'api', secret }] });
  t.equal(await tenantOf(hmac(secret)), 'acme');
  await t.rejects(tenantOf(hmac('t'.repeat(32))), { message: /wrong signature/ });
});

t.test('a token without a key id is tried against each key', async (t) => {
  const jwks = { keys: [...other.config.jwks.keys, ...config.jwks.keys] };
  const { tenantOf } = setUp({ issuers: [{ ...config, jwks }] });
  const noKid = (signer, changes) => signer.sign({ ...claims, ...changes }, { kid: undefined });
  t.equal(await tenantOf(noKid(issuer)), 'acme');
  await t.rejects(tenantOf(noKid(issuer, { exp: 1 })), { message: /expired/ });
  await t.rejects(tenantOf(noKid(await createIssuer())), { message: /wrong signature/ });
});

t.test('a cached token is answered without a promise, until it expires', async (t) => {
  const advance = stopClock(t);
  const { auth } = setUp({ issuers: [config] });
  const exp = seconds(60);
  const header = `Bearer ${await issuer.token('acme', { exp })}`;
  const caller = await auth.authenticate(header);
  advance(exp * 1000 - Date.now() - 1);
  t.equal(auth.authenticate(header), caller);
  advance(1);
  await t.rejects(auth.authenticate(header), { message: /expired/ });
});

t.test('a full cache drops the least recently used token', async (t) => {
  const { auth } = setUp({ issuers: [config], maxCachedTokens: 2 });
  const [a, b, c] = await Promise.all(
    ['a', 'b', 'c'].map(async (tenant) => `Bearer ${await issuer.token(tenant)}`),
  );
  for (const header of [a, b, a, c]) await auth.authenticate(header);
  t.notOk(auth.authenticate(a) instanceof Promise);
  t.type(auth.authenticate(b), Promise);
});

t.test('admin takes the exact scope from an admin issuer', async (t) => {
  const { callerOf } = setUp({ issuers: [config, { ...other.config, admin: false }] });
  const roles = ['leasehold:admin'];
  for (const token of [
    issuer.adminToken(),
    issuer.sign({ realm_access: { roles } }),
    issuer.token('acme', { scope: 'leasehold:admin' }),
  ]) {
    t.has(await callerOf(token), { admin: true, scopes: roles });
  }
  for (const token of [
    other.adminToken(),
    other.sign({ roles, admin: true }),
    issuer.token('acme'),
    issuer.token('acme', { roles, permissions: roles, realm_access: { roles } }),
    issuer.sign({ scope: 'leasehold:administrator', roles: ['not leasehold:admin'] }),
  ]) {
    const { admin, scopes } = await callerOf(token);
    t.strictSame([admin, scopes.includes('leasehold:admin')], [false, false]);
  }
});

t.test("a tenant's roles make an admin only where the issuer's entry says so", async (t) => {
  const issuers = [{ ...config, adminFromTenantRoles: true }];
  const { callerOf } = setUp({ issuers, adminScope: 'Ops' });
  t.has(await callerOf(issuer.token('acme', { roles: ['Ops'] })), { admin: true });
});
