#!/usr/bin/env node
// Plain JavaScript, like the files beside it, because it must run on a Node too old for TypeScript.
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { isSupported, OLDEST_VERSION, PINNED_VERSION, pinnedNode } from './pinned-node.js';
import { endWithParent, followLauncher, relaunch } from './relaunch.js';

const source = new URL('../src/cli/main.ts', import.meta.url);
const inCheckout = existsSync(source);
// With this condition, a module's `import 'leasehold'` resolves to the same source as the command.
const neededFlags = inCheckout ? ['--conditions=leasehold-source'] : [];
const missingFlags = neededFlags.filter((flag) => !process.execArgv.includes(flag));
const relaunchArgs = [
  ...process.execArgv,
  ...missingFlags,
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
    await relaunch(pinnedNode(), relaunchArgs);
  } catch (error) {
    console.error(error.message);
    process.exitCode = 1;
  }
} else if (missingFlags.length > 0) {
  await relaunch(process.execPath, relaunchArgs);
} else {
  followLauncher();
  await import(inCheckout ? source.href : '../dist/cli/main.js');
}
