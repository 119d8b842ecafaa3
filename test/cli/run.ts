import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { SignJWT } from 'jose';

export const checkout = join(import.meta.dirname, '../..');

/** A temporary folder with these files. Objects are written as JSON. */
export function folder(t, files = {}) {
  const root = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'leasehold-cli-')));
  t.teardown(() => fs.rmSync(root, { recursive: true, force: true, maxRetries: 10 }));
  write(root, files);
  return root;
}

export function write(root, files) {
  for (const [path, content] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    const text = typeof content === 'string' ? content : JSON.stringify(content);
    fs.writeFileSync(join(root, path), text);
  }
}

/** A process in a group of its own, as a terminal starts one. It is ended with the test. */
export function start(t, [program, ...args], options) {
  const child = spawn(program, args, { detached: true, ...options });
  const output = { stdout: '', stderr: '' };
  child.stdout.on('data', (chunk) => (output.stdout += chunk));
  child.stderr.on('data', (chunk) => (output.stderr += chunk));
  let over = false;
  const ended = once(child, 'close').then(([status, signal]) => {
    over = true;
    return { status, signal, ...output };
  });
  const signalGroup = (signal) => (over || process.kill(-child.pid, signal), ended);
  t.teardown(async () => {
    await Promise.race([signalGroup('SIGTERM'), sleep(20_000, undefined, { ref: false })]);
    await signalGroup('SIGKILL');
  });
  return {
    ...{ child, output, ended, signalGroup },
    /** The match of `pattern` in the output, once there is one. */
    async printed(pattern) {
      for (; ; await sleep(20)) {
        const match = pattern.exec(output.stdout + output.stderr);
        if (match) return match;
        if (over) throw new Error(`It ended without ${pattern}:\n${output.stdout}${output.stderr}`);
      }
    },
  };
}

/** The command, from source, with no settings from this environment. */
export function leasehold(t, cwd, args, env = {}) {
  const bin = join(checkout, 'bin/leasehold.js');
  return start(t, [process.execPath, '--conditions=leasehold-source', bin, ...args], {
    cwd,
    env: { PATH: process.env.PATH, TMPDIR: tmpdir(), ...env },
  });
}

/** Waits for the welcome of `leasehold dev`, and gives a client with the token that it printed. */
export async function welcome(dev) {
  await dev.printed(/Ctrl-C stops it/);
  const [curl, token, origin] = await dev.printed(/curl .*Bearer (\S+)" (http:\/\/[^/]+)\S+/);
  return { ...dev, curl, token, origin, api: client(origin, token) };
}

export const listening = async (serve) => (await serve.printed(/listening at (http[^"]+)/))[1];

/** `(method, path, body?)`, giving `{ status, body }`. */
export const client = (origin, token) => async (method, path, body?) => {
  const reply = await fetch(origin + path, {
    method,
    headers: {
      authorization: `Bearer ${await token}`,
      ...(body && { 'content-type': 'application/json' }),
    },
    body: body && JSON.stringify(body),
  });
  return { status: reply.status, body: await reply.json().catch(() => undefined) };
};

/** Orders two of a new product at 150 cents, and gives the reply. */
export async function placeOrder(api) {
  const sku = randomBytes(4).toString('hex');
  const product = await api('POST', '/v1/products', {
    sku,
    name: 'Tea',
    priceCents: 150,
    stock: 5,
  });
  const customer = await api('POST', '/v1/customers', { name: 'A buyer' });
  const lines = [{ productId: product.body.id, quantity: 2 }];
  return api('POST', '/v1/orders', { customerId: customer.body.id, lines });
}

export const ORDERED = { status: 201, body: { totalCents: 300 } };

/** The variables that `leasehold serve` needs, and tokens that it accepts with them. */
export function deployment(url) {
  const secret = randomBytes(32).toString('hex');
  const env = {
    HOST: '127.0.0.1',
    PORT: '0',
    DATABASE_URL: url,
    LEASEHOLD_SECRET_KEY: randomBytes(32).toString('base64'),
    LEASEHOLD_ISSUER: 'https://issuer.test/',
    LEASEHOLD_AUDIENCE: 'api',
    LEASEHOLD_JWT_SECRET: secret,
    LEASEHOLD_ADMIN: 'true',
  };
  const sign = (claims) =>
    new SignJWT({ iss: env.LEASEHOLD_ISSUER, aud: 'api', sub: 'user-1', ...claims })
      .setProtectedHeader({ alg: 'HS256' })
      .setExpirationTime('1h')
      .sign(Buffer.from(secret));
  return { env, sign };
}
