#!/usr/bin/env node
// Plain JavaScript, like the files beside it, because it has to run on a Node that is too old.
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { isSupported, OLDEST_VERSION, PINNED_VERSION, pinnedNode } from './pinned-node.js';
import { endWithParent, followLauncher, relaunch } from './relaunch.js';

const source = new URL('../src/cli/main.ts', import.meta.url);
const inCheckout = existsSync(source);
// With this condition, a module's `import 'leasehold'` gets the source that the command runs.
const wanted = inCheckout ? ['--conditions=leasehold-source'] : [];
const missing = wanted.filter((flag) => !process.execArgv.includes(flag));
const again = [
  ...process.execArgv,
  ...missing,
  fileURLToPath(import.meta.url),
  ...process.argv.slice(2),
];

if (process.env.npm_lifecycle_event === 'npx' && !process.env.LEASEHOLD_LAUNCHER_PID) {
  endWithParent();
}

if (!isSupported(process.versions.node)) {
  console.error(
    `Leasehold needs Node ${OLDEST_VERSION} or later, not ${process.versions.node}, ` +
      `so it runs under Node ${PINNED_VERSION} from npm.`,
  );
  try {
    await relaunch(pinnedNode(), again);
  } catch (error) {
    console.error(error.message);
    process.exitCode = 1;
  }
} else if (missing.length > 0) {
  await relaunch(process.execPath, again);
} else {
  followLauncher();
  await import(inCheckout ? source.href : '../dist/cli/main.js');
}
