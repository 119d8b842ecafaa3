// What the parts of this program share. Each part is run as a script, with these variables:
//   OWNER_URL     a login with CREATEDB and CREATEROLE, on a server that offers TLS
//   CA_FILE       the authority that signed that server's certificate
//   REPLICA_PORT  a streaming replica of it, on the same host
//   USAGE_FILE    where to record what the part has used, one JSON object to a line
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createHmac, generateKeyPairSync, randomBytes, sign } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { after } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import Fastify, { type FastifyInstance } from 'fastify';
import { leasehold, type LeaseholdOptions } from 'leasehold';
import pg from 'pg';

export type Json = ReturnType<typeof JSON.parse>;
type Variables = Record<string, string>;

export const { OWNER_URL = '', CA_FILE = '', REPLICA_PORT = '', USAGE_FILE = '' } = process.env;
export const MODES = ['shared', 'schema', 'database'] as const;

const cleanUp = new Set<() => unknown>();
after(async () => {
  for (const undo of [...cleanUp].reverse()) await undo();
});
process.once('SIGTERM', () => process.exit(1));

function record(usage: object): void {
  const withFunctions = (_: string, value: unknown) =>
    typeof value === 'function' ? 'a function' : value;
  fs.appendFileSync(USAGE_FILE, `${JSON.stringify(usage, withFunctions)}\n`);
}

/** Passes if `actual` has at least the fields of `expected`. Later releases may add more. */
export function has(actual: unknown, expected: unknown): void {
  const cut = (value: Json, shape: Json): unknown => {
    if (!value || !shape || typeof value !== 'object' || typeof shape !== 'object') return value;
    if (Array.isArray(value)) return value.map((item, n) => cut(item, shape[n]));
    return Object.fromEntries(Object.keys(shape).map((key) => [key, cut(value[key], shape[key])]));
  };
  assert.deepEqual(cut(actual, expected), expected);
}

export async function eventually<T>(check: () => Promise<T> | T): Promise<NonNullable<T>> {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(20)) {
    const result = await check();
    if (result) return result;
  }
  throw new Error(`Still not true: ${check}`);
}

// Databases

export const randomName = (): string => `frozen_${randomBytes(6).toString('hex')}`;
export const newSecretKey = (): string => randomBytes(32).toString('base64');
export const withParts = (url: string, parts: Partial<URL>): string =>
  Object.assign(new URL(url), parts).href;

export async function query(url: string, text: string): Promise<Json[]> {
  const client = new pg.Client(url);
  await client.connect();
  return (await client.query(text).finally(() => client.end())).rows;
}

export async function newDatabase(name = randomName()): Promise<string> {
  await query(OWNER_URL, `create database ${name}`);
  return withParts(OWNER_URL, { pathname: name });
}

/** The same address with a new login that has no rights of its own. */
export async function withNewLogin(url: string): Promise<string> {
  const [username, password] = [randomName(), randomName()];
  await query(url, `create role ${username} login password '${password}'`);
  await query(url, `grant ${username} to current_user`);
  return withParts(url, { username, password });
}

// Tokens

export const ISSUER = {
  issuer: 'https://issuer.test/',
  audience: 'api',
  secret: randomBytes(32).toString('hex'),
  admin: true,
};

const keyPair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
export const PUBLIC_KEY = keyPair.publicKey.export({ type: 'spki', format: 'pem' }).toString();
export const JWKS = { keys: [{ ...keyPair.publicKey.export({ format: 'jwk' }), kid: 'one' }] };

/** A token of ISSUER. With ES256, the private half of PUBLIC_KEY and JWKS signs it. */
export function token(claims: object, alg: 'HS256' | 'ES256' = 'HS256'): string {
  const encode = (part: object) => Buffer.from(JSON.stringify(part)).toString('base64url');
  const exp = Math.floor(Date.now() / 1000) + 3600;
  const payload = { iss: ISSUER.issuer, aud: 'api', sub: 'user-1', exp, ...claims };
  const text = `${encode({ alg, kid: 'one' })}.${encode(payload)}`;
  const signature =
    alg === 'HS256'
      ? createHmac('sha256', ISSUER.secret).update(text).digest()
      : sign('sha256', Buffer.from(text), { key: keyPair.privateKey, dsaEncoding: 'ieee-p1363' });
  return `${text}.${signature.toString('base64url')}`;
}

/** Serves JWKS at `/keys`, and a discovery document of the issuer `<origin>/` at `/discovery`. */
export async function serveKeys(): Promise<string> {
  const server = createServer((request, reply) => {
    const discovery = { issuer: `${origin}/`, jwks_uri: `${origin}/keys` };
    const document = { '/keys': JWKS, '/discovery': discovery }[request.url as string];
    reply.writeHead(document ? 200 : 500, { 'content-type': 'application/json' });
    reply.end(JSON.stringify(document ?? {}));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  cleanUp.add(() => server.close());
  return origin;
}

// Requests

export interface Reply {
  status: number;
  headers: Headers;
  body: Json;
}
export type Call = (
  method: string,
  path: string,
  body?: object,
  headers?: Variables,
) => Promise<Reply>;

export function client(origin: string, bearer?: string): Call {
  return async (method, path, sent, given) => {
    const isBinary = sent instanceof Uint8Array;
    const headers = {
      ...(bearer && { authorization: `Bearer ${bearer}` }),
      ...(sent && { 'content-type': `application/${isBinary ? 'octet-stream' : 'json'}` }),
      ...given,
    };
    const payload = isBinary ? new Uint8Array(sent) : JSON.stringify(sent);
    const reply = await fetch(origin + path, { method, headers, body: payload });
    const { status } = reply;
    const isJson = /json/.test(reply.headers.get('content-type') ?? '');
    const body: Json = isJson ? await reply.json() : Buffer.from(await reply.arrayBuffer());
    const fields = sent && !isBinary ? Object.keys(sent) : [];
    const request = { method, path, headers: Object.keys(headers), fields };
    record({ request, status, body: isJson ? body : undefined });
    return { status, headers: reply.headers, body };
  };
}

/** The body of a reply that must have this status. */
export async function bodyOf(status: number, pending: Promise<Reply>): Promise<Json> {
  const reply = await pending;
  assert.equal(reply.status, status, `${reply.status}: ${JSON.stringify(reply.body)}`);
  return reply.body;
}

export async function refused(status: number, code: string, reply: Promise<Reply>): Promise<void> {
  has(await bodyOf(status, reply), { status, code });
}

/** Waits for an operation that must succeed. */
export async function finished(admin: Call, { id }: { id: string }): Promise<Json> {
  const operation = await eventually(async () => {
    const body = await bodyOf(200, admin('GET', `/admin/operations/${id}`));
    return body.finishedAt && body;
  });
  has(operation, { status: 'succeeded', error: null });
  return operation;
}

// The plugin

/** The least that an instance needs, on a new database. */
export async function basicOptions(): Promise<LeaseholdOptions> {
  return {
    secretKeys: [newSecretKey()],
    servers: { main: { url: await newDatabase() } },
    auth: { issuers: [ISSUER] },
  };
}

export async function startPlugin(
  options: LeaseholdOptions,
  addRoutes?: (app: FastifyInstance) => unknown,
) {
  const app = Fastify({ pluginTimeout: 0 });
  cleanUp.add(() => app.close());
  await app.register(leasehold, options);
  await addRoutes?.(app);
  const origin = await app.listen({ host: '127.0.0.1', port: 0 });
  record({ settings: { ...options, modules: options.modules && [] } });
  return {
    app,
    origin,
    admin: client(origin, token({ scope: 'leasehold:admin' })),
    as: (tenant: string, claims = {}) => client(origin, token({ tenant_id: tenant, ...claims })),
  };
}

// Commands

const manifestUrl = import.meta.resolve('leasehold/package.json');
export const manifest: Json = JSON.parse(fs.readFileSync(new URL(manifestUrl), 'utf8'));
const bin = fileURLToPath(new URL(manifest.bin.leasehold, manifestUrl));

/** The working folder of this part's commands. It lies in the project, to find its packages. */
export const folder = fs.mkdtempSync(join(import.meta.dirname, '../work-'));

export function writeFile(name: string, content: object | string): string {
  const text = typeof content === 'string' ? content : JSON.stringify(content);
  fs.writeFileSync(join(folder, name), text);
  return name;
}

export function writeConfig(name: string, settings: object): string {
  record({ settings });
  return writeFile(name, settings);
}

function launch(line: string, variables: Variables) {
  const args = line.split(/\s+/);
  const child = spawn(process.execPath, [...process.execArgv, bin, ...args], {
    cwd: folder,
    env: { ...process.env, ...variables },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text: string) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text: string) => (output.stderr += text));
  const kill = () => child.kill();
  process.once('exit', kill);
  const ended = once(child, 'close').then(([status]) => {
    process.off('exit', kill);
    return status as number;
  });
  const stop = () => (kill(), ended);
  cleanUp.add(stop);
  const worked = () => record({ command: args, variables: Object.keys(variables) });
  const describe = () => `leasehold ${line}\n${output.stdout}${output.stderr}`;
  return { child, output, ended, stop, worked, describe };
}

/** Runs a command that must end with `status`. Gives its output, parsed if it has `--json`. */
export async function run(line: string, { status = 0, variables = {} } = {}): Promise<Json> {
  const { output, ended, worked, describe } = launch(line, variables);
  assert.equal(await ended, status, describe());
  if (status === 0) worked();
  return line.includes('--json') ? JSON.parse(output.stdout) : output.stdout.trim();
}

/** Starts `serve` or `dev`, and waits until it listens. */
export async function start(line: string, variables: Variables = {}) {
  const { child, output, stop, worked, describe } = launch(line, variables);
  const origin = await eventually(() => {
    assert.equal(child.exitCode, null, describe());
    return /(http:\/\/127\.0\.0\.1:\d+)\D/.exec(output.stdout)?.[1];
  });
  worked();
  return { origin, stop };
}
