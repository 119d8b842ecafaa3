import { generateKeyPairSync } from 'node:crypto';
import t from 'tap';
import { Value } from 'typebox/value';
import { authSchema } from '../../src/config/auth-schema.ts';
import { checkAuth } from '../../src/config/check-auth.ts';
import { withDefaults } from './setup.ts';

const entry = { issuer: 'https://id.test/', audience: 'api' };
const problemsOf = (config) =>
  checkAuth(withDefaults(config)).map(({ path, message }) => `${path.join('.')} ${message}`);

t.test('the schema wants an audience, known settings and values in range', async (t) => {
  const valid = (config) => Value.Check(authSchema, withDefaults(config));
  t.ok(valid(undefined));
  t.ok(valid({ issuers: [{ ...entry }] }));
  t.notOk(valid({ issuers: [{ issuer: entry.issuer }] }));
  t.notOk(valid({ issuers: [{ ...entry, audience: [] }] }));
  t.notOk(valid({ issuers: [{ ...entry, jwksUri: 'https://id.test/keys' }] }));
  t.notOk(valid({ keysCooldownMs: 0 }));
});

t.test('an unsound issuer is reported under its setting', async (t) => {
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 1024 });
  const pem = (key) => key.export({ type: 'pkcs1', format: 'pem' });
  const template = { issuer: 'https://id.test/{tenantid}', jwksUrl: 'https://id.test/keys' };
  for (const [changes, expected] of [
    [{ issuer: 'my-app' }, 'issuer must be an https URL (for discovery'],
    [{ issuer: template.issuer }, 'issuer cannot hold {tenantid}'],
    [{ issuer: 'https://id.test/{tid}' }, 'issuer may hold one placeholder'],
    [{ jwksUrl: 'http://id.test/keys' }, 'jwksUrl must use https'],
    [{ jwksUrl: 'http://127.0.0.1.id.test/keys' }, 'jwksUrl must use https'],
    [{ discoveryUrl: 'https://u:hunter2@id.test/' }, 'discoveryUrl must not hold a user'],
    [{ jwksUrl: template.jwksUrl, secret: 's'.repeat(32) }, 'secret cannot go with jwksUrl'],
    [{ secret: 'hunter2' }, 'secret must be at least 32 bytes'],
    [{ secret: pem(publicKey) }, 'secret is PEM text'],
    [{ publicKey: 'hunter2' }, 'publicKey is not a public key'],
    [{ publicKey: pem(privateKey) }, 'publicKey is a private key'],
    [{ publicKey: pem(publicKey) }, 'publicKey must have at least 2048 bits'],
    [{ jwks: { keys: [privateKey.export({ format: 'jwk' })] } }, 'jwks key 0 is a private key'],
    [{ jwks: { keys: [{ kty: 'oct', k: 'hunter2' }] } }, 'jwks key 0 is not a public key'],
    [{ algorithms: ['HS256'] }, 'algorithms must be among RS256'],
    [{ ...template, admin: true }, 'admin would let every customer'],
    [{ tenants: ['acme'], admin: true }, 'admin cannot go with tenants'],
    [{ tenantClaim: false }, 'tenantClaim can be false only with tenants'],
  ]) {
    const problems = problemsOf({ issuers: [{ ...entry, ...changes }] }).join('\n');
    t.match(problems, `issuers.0.${expected}`, expected);
    t.notMatch(problems, 'hunter2');
  }
});

t.test('plain HTTP to another host takes allowHttp', async (t) => {
  t.same(problemsOf({ issuers: [{ ...entry, issuer: 'http://id.test', allowHttp: true }] }), []);
});

t.test('an issuer is listed once, and a choice has one source', async (t) => {
  t.match(problemsOf({ issuers: [{ ...entry }, { ...entry }] }), [
    'issuers.1.issuer is listed twice',
  ]);
  t.match(problemsOf({ tenantChoice: {} }), ['tenantChoice needs one of']);
  t.match(problemsOf({ tenantChoice: { header: 'a', query: 'b' } }), ['tenantChoice needs one of']);
  t.same(problemsOf({ tenantChoice: { resolve: 'a' } }), [
    'tenantChoice.resolve must be a function',
  ]);
});
