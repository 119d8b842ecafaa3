import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const manifest = JSON.parse(fs.readFileSync(join(root, 'package.json'), 'utf8'));
const windows = process.platform === 'win32';
const executable = join('bin', windows ? 'node.exe' : 'node');

export const PINNED_VERSION = manifest.devDependencies.node;
export const OLDEST_VERSION = manifest.engines.node.replace('>=', '');

export function isSupported(version) {
  return version.localeCompare(OLDEST_VERSION, 'en', { numeric: true }) >= 0;
}

/** Runs npm. On Windows it is a batch file, which needs a shell. */
export function npm(args, options) {
  return spawnSync('npm', args, { shell: windows, ...options });
}

/**
 * The path of the pinned Node: the one in a checkout's node_modules, or one fetched into the user's
 * cache. Node is not a dependency, because npm would then put it on the PATH of the user's scripts.
 */
export function pinnedNode() {
  const own = join(root, 'node_modules', 'node', executable);
  if (fs.existsSync(own)) return own;

  const cacheHome = process.env.XDG_CACHE_HOME || join(homedir(), '.cache');
  const folder = join(cacheHome, 'leasehold', `${binaryPackage()}-${PINNED_VERSION}`);
  if (!fs.existsSync(folder)) fetchInto(folder);
  return join(folder, executable);
}

// The npm package with this platform's binary. The `node` package only fetches it in an install
// script, and npm may skip scripts.
function binaryPackage() {
  if (windows) return `node-win-${process.arch.replace('ia32', 'x86')}`;
  const appleSilicon = process.platform === 'darwin' && process.arch === 'arm64';
  return `${appleSilicon ? 'node-bin' : 'node'}-${process.platform}-${process.arch}`;
}

// Installs in a staging folder and renames it, so an interrupted or concurrent fetch leaves no
// partial copy.
function fetchInto(folder) {
  fs.mkdirSync(dirname(folder), { recursive: true });
  const staging = fs.mkdtempSync(`${folder}-staging-`);
  try {
    fs.writeFileSync(join(staging, 'package.json'), '{}');
    const flags = ['--prefix=.', '--no-global', '--ignore-scripts', '--no-audit', '--no-fund'];
    const spec = `${binaryPackage()}@${PINNED_VERSION}`;
    const { status, error, stderr } = npm(['install', spec, ...flags], { cwd: staging });
    if (status !== 0) {
      throw new Error(
        `npm could not fetch Node ${PINNED_VERSION}. Install Node ${OLDEST_VERSION} or later.\n` +
          (error?.message ?? stderr.toString().trim()),
      );
    }
    fs.renameSync(join(staging, 'node_modules', binaryPackage()), folder);
  } catch (error) {
    if (!fs.existsSync(folder)) throw error;
  } finally {
    fs.rmSync(staging, { recursive: true, force: true });
  }
}
