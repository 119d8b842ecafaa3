// Runs tap against one throw-away cluster. Usage: test.ts <test|slow> [tap's arguments]
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmod, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { followLauncher } from '../bin/relaunch.js';
import { startPostgres, type LocalPostgres } from '../src/embedded/start-postgres.ts';
import { initializeCluster, TEST_SETTINGS } from '../test/support/postgres.ts';

const [suffix, ...args] = process.argv.slice(2);
const include = `test/**/*.${suffix}.ts`;
if (suffix === 'slow') args.unshift('--timeout=900');

followLauncher();
const interrupted = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => interrupted.abort());

// The tests create their temporary folders in this one, so they are removed even if a test is
// killed.
const scratch = await mkdtemp(join(tmpdir(), 'leasehold-test-'));
let server: LocalPostgres | undefined;
try {
  // Some tests run programs as another user.
  await chmod(scratch, 0o711);
  const template = join(scratch, 'template');
  [server] = await Promise.all([
    process.env.LEASEHOLD_TEST_URL ? undefined : startPostgres({ settings: TEST_SETTINGS }),
    initializeCluster(template),
  ]);
  process.exitCode = interrupted.signal.aborted
    ? 1
    : await runTap({
        LEASEHOLD_TEST_URL: server?.url ?? process.env.LEASEHOLD_TEST_URL,
        LEASEHOLD_TEST_TEMPLATE: template,
        TMPDIR: scratch,
        // Each test file is a process. Without the cache, each would compile all the source again.
        NODE_COMPILE_CACHE: join(scratch, 'compiled'),
      });
} finally {
  await server?.stop('immediate');
  await rm(scratch, { recursive: true, force: true, maxRetries: 5 });
}

async function runTap(env: NodeJS.ProcessEnv): Promise<number> {
  const bin = join(import.meta.dirname, '../node_modules/tap/dist/esm/run.mjs');
  const tap = spawn(process.execPath, [bin, `--include=${include}`, ...args], {
    stdio: 'inherit',
    env: { ...process.env, ...env },
  });
  interrupted.signal.addEventListener('abort', () => tap.kill());
  const [status] = await once(tap, 'exit');
  return status ?? 1;
}
