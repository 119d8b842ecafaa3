import { webcrypto } from 'node:crypto';
import t from 'tap';
import { openClient } from '../../src/postgres/open-client.ts';
import { eventually } from '../support/eventually.ts';
import { testDatabase } from '../support/postgres.ts';
import { addressOf } from '../support/sessions.ts';
import { startWireProxy } from '../support/wire-proxy.ts';

const db = await testDatabase(t);
const proxy = await startWireProxy(t, db.url);
const saltings = t.capture(webcrypto.subtle, 'deriveBits', webcrypto.subtle.deriveBits);

/** Logs in, and gives whether `pg` salted the password for that. */
async function logIn(changes = {}) {
  saltings();
  const address = { ...addressOf(proxy.url), ...changes };
  const client = await openClient(
    address,
    { applicationName: 'test', connectTimeoutMs: 0 },
    () => {},
  );
  await client.end();
  return saltings().length > 0;
}

await t.test('only the first logins salt the password', async (t) => {
  t.ok(await logIn());
  await eventually(async () => !(await logIn()));
});

await t.test('a wrong password is still refused', (t) =>
  t.rejects(logIn({ password: 'another' }), { code: '28P01' }),
);

await t.test('so is a server with a wrong proof, or with a nonce of its own', async (t) => {
  t.teardown(() => (proxy.onMessage = undefined));
  for (const [field, message] of [
    ['v=', /signature does not match/],
    ['r=', /nonce does not start/],
  ]) {
    proxy.onMessage = (type, bytes, forward) => {
      const at = 9 + field.length;
      if (type === 'R' && bytes.toString('latin1', 9, at) === field)
        bytes[at] = bytes[at] === 65 ? 66 : 65;
      forward();
    };
    await t.rejects(logIn(), { message });
  }
});

await t.test('a new salt, and a password that needs normalizing, work', async (t) => {
  for (const password of [addressOf(db.url).password, 'ﬁn\u00a0x']) {
    await db.sql(`alter role ${db.owner} password '${password}'`);
    for (let n = 0; n < 3; n++) await t.resolves(logIn({ password }));
  }
});
