import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const source = (path) => new URL(`../../src/${path}`, import.meta.url);

const SERVE = `
  import { createServer } from '${source('http/create-server.ts')}';
  process.on('disconnect', () => process.exit());
  process.once('message', async (config) => {
    const app = await createServer(config, { logger: false });
    process.send(await app.listen({ host: '127.0.0.1', port: 0 }));
  });`;

/**
 * Starts another instance in a child process that can be killed. It joins the deployment of `like`,
 * an app from `startApp`. `config` replaces top-level settings, and must name its `modules` by
 * path.
 */
export async function spawnInstance(t, like, config = {}, env = {}) {
  const args = ['--conditions=leasehold-source', '--input-type=module', '--eval', SERVE];
  const child = spawn(process.execPath, args, {
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    env: { ...process.env, ...env },
  });
  const exited = once(child, 'exit');
  const kill = () => {
    child.kill('SIGKILL');
    return exited;
  };
  t.teardown(kill);
  child.send({ ...like.config, ...config });
  const [origin] = await Promise.race([
    once(child, 'message'),
    exited.then(() => Promise.reject(new Error('The instance did not start.'))),
  ]);
  const withToken = (token) => async (method, url, payload?) => {
    const headers = { authorization: `Bearer ${await token}` };
    if (payload) headers['content-type'] = 'application/json';
    const reply = await fetch(origin + url, { method, headers, body: JSON.stringify(payload) });
    return { status: reply.status, body: await reply.json().catch(() => undefined) };
  };
  const as = (tenant) => withToken(like.issuer.token(tenant));
  return { origin, child, exited, kill, as, admin: withToken(like.issuer.adminToken()) };
}

/**
 * Returns `run(...args)`, which runs a `leasehold` command on the deployment of `like`. Its working
 * directory is `run.folder`.
 */
export async function commandsFor(t, like, config = {}) {
  const folder = await mkdtemp(join(tmpdir(), 'leasehold-commands-'));
  t.teardown(() => rm(folder, { recursive: true, force: true }));
  const file = join(folder, 'leasehold.config.json');
  await writeFile(file, JSON.stringify({ ...like.config, ...config }));
  const run = async (...args) => {
    const main = source('cli/main.ts').pathname;
    const child = spawn(process.execPath, ['--conditions=leasehold-source', main, ...args], {
      cwd: folder,
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const text = async (stream) => (await stream.setEncoding('utf8').toArray()).join('');
    const [stdout, stderr, [status]] = await Promise.all([
      text(child.stdout),
      text(child.stderr),
      once(child, 'exit'),
    ]);
    return {
      status,
      stdout,
      stderr,
      json: args.includes('--json') && stdout && JSON.parse(stdout),
    };
  };
  return Object.assign(run, { folder });
}
