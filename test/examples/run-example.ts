import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { createIssuer } from '../support/issuer.ts';

/** Runs an example as a program, with a loopback OpenID provider. Gives `call(tenant, path, body?)`, which has the `origin`. */
export async function runExample(t, name, db, env = {}) {
  const provider = createServer((request, response) => {
    const discovery = { issuer: ISSUER, jwks_uri: `${ISSUER}keys` };
    response.setHeader('content-type', 'application/json');
    response.end(JSON.stringify(request.url === '/keys' ? issuer.config.jwks : discovery));
  });
  await once(provider.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void provider.close());
  const ISSUER = `http://127.0.0.1:${provider.address().port}/`;
  const issuer = await createIssuer({ issuer: ISSUER });

  const file = join(import.meta.dirname, '../../examples', name, 'app.ts');
  const LEASEHOLD_SECRET_KEY = randomBytes(32).toString('base64');
  const child = spawn(process.execPath, ['--conditions=leasehold-source', file], {
    env: { ...process.env, DATABASE_URL: db.url, LEASEHOLD_SECRET_KEY, ISSUER, PORT: '0', ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  t.teardown(() => (child.kill(), exited));
  const { value: origin } = await createInterface(child.stdout)[Symbol.asyncIterator]().next();
  if (!origin) throw new Error(`The example ${name} did not start.`);

  const call = async (tenant, path, body?) => {
    const token = await (tenant === 'admin' ? issuer.adminToken() : issuer.token(tenant));
    const reply = await fetch(origin + path, {
      method: body ? 'POST' : 'GET',
      headers: {
        'content-type': 'application/json',
        ...(tenant && { authorization: `Bearer ${token}` }),
      },
      body: body && JSON.stringify(body),
    });
    return { status: reply.status, body: await reply.json() };
  };
  return Object.assign(call, { origin });
}
