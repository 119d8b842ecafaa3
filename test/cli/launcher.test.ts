import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import t from 'tap';
import { isSupported } from '../../bin/pinned-node.js';

const checkout = join(import.meta.dirname, '../..');
const manifest = JSON.parse(fs.readFileSync(join(checkout, 'package.json'), 'utf8'));

// Stands where the commander program does, and tells how it was started and what it received.
const MAIN = `
  const [command] = process.argv.slice(2);
  const signals = [];
  if (command === 'serve') {
    const timer = setInterval(() => {}, 1000);
    for (const name of ['SIGINT', 'SIGTERM']) {
      process.on(name, () => {
        signals.push(name);
        setTimeout(() => clearInterval(timer), 200);
      });
    }
    console.log();
  }
  if (command === 'die') {
    process.kill(process.pid, 'SIGTERM');
    setTimeout(() => {}, 5000);
  }
  process.exitCode = 7;
  process.on('exit', () => console.log(JSON.stringify({
    file: import.meta.filename, args: process.argv.slice(2), flags: process.execArgv,
    path: process.env.PATH, pinned: 'PINNED' in process.env, signals,
  })));`;

// Only the pinned Node is certain to be installed, so it plays the old one too.
const OLD_NODE = `
  if (!process.env.PINNED) Object.defineProperty(process.versions, 'node', { value: '20.20.2' });`;
const PINNED_NODE = `#!/bin/sh\nPINNED=1 exec '${process.execPath}' "$@"\n`;
const NPM = `#!/bin/sh
  echo "$2" >> "$HOME/fetched"
  folder="node_modules/\${2%@*}/bin"
  mkdir -p "$folder" && cp "$HOME/pinned" "$folder/node"`;

function project(t, files) {
  const root = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'leasehold-launcher-')));
  t.teardown(() => fs.rmSync(root, { recursive: true, force: true }));
  for (const path of ['bin', 'package.json']) {
    fs.cpSync(join(checkout, path), join(root, path), { recursive: true });
  }
  for (const [path, text] of Object.entries({ 'old.cjs': OLD_NODE, ...files })) {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    fs.writeFileSync(join(root, path), text, { mode: 0o755 });
  }
  const PATH = `${root}/path:/usr/bin:/bin`;

  function run(args, { old = false } = {}) {
    const env = { PATH, HOME: root, NODE_OPTIONS: old ? '--require ./old.cjs' : '' };
    const options = { cwd: root, env, detached: true };
    const child = spawn(process.execPath, ['bin/leasehold.js', ...args], options);
    t.teardown(() => child.kill('SIGKILL'));
    let stdout = '';
    let stderr = '';
    child.stdout.on('data', (chunk) => (stdout += chunk));
    child.stderr.on('data', (chunk) => (stderr += chunk));
    const result = once(child, 'close').then(([status, signal]) => {
      return { status, signal, stderr, ...JSON.parse(stdout || '{}') };
    });
    return { child, result };
  }
  return { root, PATH, run };
}

const CHECKOUT = { 'src/cli/main.ts': MAIN, 'node_modules/node/bin/node': PINNED_NODE };
const INSTALLED = { 'dist/cli/main.js': MAIN, 'path/npm': NPM, pinned: PINNED_NODE };

t.test('versions are compared as numbers', async (t) => {
  t.same(['8.17.0', '20.20.2', '22.9.0', '22.17.1'].filter(isSupported), []);
  t.ok(['22.18.0', '24.0.0', '100.0.0'].every(isSupported));
});

t.test('an installed package runs its build, silently', async (t) => {
  const { root, run } = project(t, INSTALLED);
  const result = await run(['token', 'a b']).result;
  t.has(result, { status: 7, stderr: '', args: ['token', 'a b'], pinned: false });
  t.equal(result.file, join(root, 'dist/cli/main.js'));
  t.same(result.flags, []);
});

t.test('a checkout runs its source, even beside a build', async (t) => {
  const { root, run } = project(t, { ...CHECKOUT, 'dist/cli/main.js': MAIN });
  const result = await run([]).result;
  t.has(result, { status: 7, stderr: '', flags: ['--conditions=leasehold-source'] });
  t.equal(result.file, join(root, 'src/cli/main.ts'));
});

t.test("an old Node says so in one line and hands over to the checkout's", async (t) => {
  const { run } = project(t, CHECKOUT);
  const result = await run(['token', 'a b'], { old: true }).result;
  t.has(result, { status: 7, args: ['token', 'a b'], pinned: true });
  t.match(result.stderr, /^Leasehold needs Node 22\.18 or later, not 20\.20\.2.*\n$/);
});

t.test("an installed package fetches Node once, and leaves the user's alone", async (t) => {
  const { root, PATH, run } = project(t, INSTALLED);
  t.has(await run([], { old: true }).result, { status: 7, pinned: true, path: PATH });
  t.has(await run([], { old: true }).result, { status: 7, pinned: true });
  t.match(fs.readFileSync(join(root, 'fetched'), 'utf8'), /^node-\S+@\d+\.\d+\.\d+\n$/);
  const { dependencies, optionalDependencies, peerDependencies } = manifest;
  t.notOk({ ...dependencies, ...optionalDependencies, ...peerDependencies }.node);
});

t.test('a failed fetch says what to do and caches nothing', async (t) => {
  const npm = '#!/bin/sh\necho offline >&2; exit 1';
  const { root, run } = project(t, { ...INSTALLED, 'path/npm': npm });
  const { status, stderr } = await run([], { old: true }).result;
  t.equal(status, 1);
  t.match(stderr, /Install Node 22\.18 or later\.\noffline/);
  t.same(fs.readdirSync(join(root, '.cache/leasehold')), []);
});

t.test('signals pass through the launcher', async (t) => {
  const { run } = project(t, CHECKOUT);
  async function after(send) {
    const { child, result } = run(['serve'], { old: true });
    await once(child.stdout, 'data');
    send(child.pid);
    return result;
  }
  t.has(await after((pid) => process.kill(pid, 'SIGTERM')), { status: 7, signals: ['SIGTERM'] });
  const interrupted = await after((pid) => process.kill(-pid, 'SIGINT'));
  t.same(interrupted.signals, ['SIGINT'], 'Ctrl-C arrives once');
  const orphaned = await after((pid) => process.kill(pid, 'SIGKILL'));
  t.same(orphaned.signals, ['SIGTERM'], 'the program ends with a killed launcher');
  t.has(await run(['die'], { old: true }).result, { signal: 'SIGTERM' });
});
