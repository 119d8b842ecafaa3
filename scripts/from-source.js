// Runs a file of this checkout under the pinned Node, after installing whatever is missing. It is
// the first thing to run in a fresh clone, so it is plain JavaScript without dependencies.
import { existsSync, readFileSync } from 'node:fs';
import { npm, pinnedNode } from '../bin/pinned-node.js';
import { endWithParent, relaunch } from '../bin/relaunch.js';

const root = new URL('..', import.meta.url);
const readJson = (path) => JSON.parse(readFileSync(new URL(path, root), 'utf8'));

function isInstalled() {
  // npm writes this file last, so it is missing after an interrupted install.
  const record = 'node_modules/.package-lock.json';
  if (!existsSync(new URL(record, root))) return false;
  const installed = readJson(record).packages;
  return Object.entries(readJson('package-lock.json').packages).every(
    ([path, locked]) => !path || locked.optional || installed[path]?.version === locked.version,
  );
}

endWithParent();

if (!isInstalled()) {
  console.error('Installing dependencies...');
  const { status } = npm(
    // --loglevel hides npm's warnings that this Node is too old. The pinned Node runs the code.
    ['install', '--no-save', '--include=dev', '--include=optional', '--loglevel=error'],
    { cwd: root, stdio: ['ignore', 2, 2], env: { ...process.env, LEASEHOLD_SKIP_BUILD: '1' } },
  );
  if (status !== 0) process.exit(status ?? 1);
}

await relaunch(pinnedNode(), ['--conditions=leasehold-source', ...process.argv.slice(2)]);
