import { readdirSync } from 'node:fs';
import t from 'tap';
import { startApp } from '../support/app.ts';

const { app } = await startApp(t, { modules: [] });

t.test('every file of the console is served without a token, under the policy', async (t) => {
  const names = readdirSync(new URL('../../src/console/public', import.meta.url));
  for (const name of names) {
    const { statusCode, headers } = await app.inject(
      name === 'index.html' ? '/console' : `/console/${name}`,
    );
    t.equal(statusCode, 200, name);
    t.match(headers['content-security-policy'], /^default-src 'none'; script-src 'self';/);
  }
});

t.test('no other file is served', async (t) => {
  for (const name of ['missing.js', '..%2F..%2Findex.ts', '__proto__']) {
    t.equal((await app.inject(`/console/${name}`)).statusCode, 404, name);
  }
});

t.test("the page's other addresses lead to it", async (t) => {
  for (const url of ['/console/', '/console/index.html']) {
    t.has(await app.inject(url), { statusCode: 302, headers: { location: '../console' } });
  }
});
