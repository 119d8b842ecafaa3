import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { eventually } from '../../support/app.ts';
import { checkout, execute, readHistory } from './releases.ts';

/** What a project installs beside Leasehold. */
const PACKAGES = ['fastify', '@mikro-orm', 'typebox', 'pg', '@types'];
const START_LIMIT_MS = 60_000;
const STOP_LIMIT_MS = 20_000;

const readJson = (...path) => JSON.parse(fs.readFileSync(join(...path), 'utf8'));

export function temporaryFolder(t) {
  const folder = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'leasehold-released-')));
  t.teardown(() => fs.rmSync(folder, { recursive: true, force: true, maxRetries: 10 }));
  return folder;
}

/** A user's project with the release's frozen files, in which `leasehold` is this checkout. */
export const currentProject = (t, release) => createProject(t, release, checkout);

/** The same project, in which `leasehold` is the released commit. */
export async function releasedProject(t, release) {
  const code = temporaryFolder(t);
  const tarball = join(code, 'release.tar');
  await readHistory(release, 'archive', `--output=${tarball}`, release.commit);
  await execute('tar', ['-xf', tarball], { cwd: code });
  if (isDeepStrictEqual(lockedPackages(code), lockedPackages(checkout))) {
    fs.symlinkSync(join(checkout, 'node_modules'), join(code, 'node_modules'));
  } else {
    await installDependencies(code);
  }
  return createProject(t, release, code);
}

function lockedPackages(code) {
  const { packages } = readJson(code, 'package-lock.json');
  // The entry without a path is Leasehold itself.
  return Object.entries(packages).filter(([path]) => path !== '');
}

/** Of the development dependencies, only the peers are installed. The others take much longer. */
async function installDependencies(code) {
  const manifest = readJson(code, 'package.json');
  const save = (content) => fs.writeFileSync(join(code, 'package.json'), JSON.stringify(content));
  const peers = Object.entries(manifest.devDependencies).filter(
    ([name]) => name in manifest.peerDependencies,
  );
  save({ ...manifest, devDependencies: Object.fromEntries(peers) });
  const flags = ['--include=dev', '--include=optional', '--prefer-offline', '--loglevel=error'];
  const env = { ...process.env, LEASEHOLD_SKIP_BUILD: '1' };
  await execute('npm', ['ci', ...flags], { cwd: code, env });
  save(manifest);
}

function createProject(t, release, code) {
  const folder = temporaryFolder(t);
  const write = (name, content) => {
    const text = typeof content === 'string' ? content : JSON.stringify(content);
    fs.writeFileSync(join(folder, name), text);
  };
  fs.cpSync(release.folder, folder, { recursive: true });
  write('package.json', { type: 'module' });
  fs.mkdirSync(join(folder, 'node_modules'));
  fs.symlinkSync(code, join(folder, 'node_modules/leasehold'));
  for (const name of PACKAGES) {
    fs.symlinkSync(join(code, 'node_modules', name), join(folder, 'node_modules', name));
  }
  const bin = join(code, 'bin/leasehold.js');
  const node = (args, env?) => startNode(t, folder, args, env);

  return {
    folder,
    write,
    node,
    /** Runs a command that must succeed. Gives its output, parsed if it has `--json`. */
    async run(...args) {
      const { status, stdout, stderr } = await node([bin, ...args]).ended;
      if (status !== 0) {
        throw new Error(`leasehold ${args.join(' ')} ended with ${status}:\n${stdout}${stderr}`);
      }
      return args.includes('--json') ? JSON.parse(stdout) : stdout.trim();
    },
    /** Starts `serve` or `dev`, and waits until it listens. */
    async start(args, nodeOptions = []) {
      const server = node([...nodeOptions, bin, ...args]);
      const [, origin] = await server.printed(/(http:\/\/127\.0\.0\.1:\d+)\D/);
      return { ...server, origin };
    },
  };
}

/** A process that gets no settings from this environment, and ends with the test at the latest. */
function startNode(t, cwd, args, env = {}) {
  const { PATH, TMPDIR, NODE_COMPILE_CACHE } = process.env;
  const child = spawn(process.execPath, ['--conditions=leasehold-source', ...args], {
    cwd,
    env: { PATH, TMPDIR, NODE_COMPILE_CACHE, ...env },
  });
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  let running = true;
  const ended = once(child, 'close').then(([status]) => {
    running = false;
    return { status, ...output };
  });

  async function stop(signal = 'SIGTERM') {
    const deadline = setTimeout(() => child.kill('SIGKILL'), STOP_LIMIT_MS);
    child.kill(signal);
    await ended;
    clearTimeout(deadline);
  }
  t.teardown(() => stop());

  /** Waits for `pattern` in the standard output, and gives the match. */
  async function printed(pattern) {
    await eventually(() => !running || pattern.test(output.stdout), START_LIMIT_MS).catch(() => {});
    const match = pattern.exec(output.stdout);
    if (match) return match;
    throw new Error(`It has not printed ${pattern}:\n${output.stdout}${output.stderr}`);
  }
  return { stdin: child.stdin, output, ended, stop, printed };
}
