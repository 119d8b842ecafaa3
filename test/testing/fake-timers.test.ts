import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import t from 'tap';
import { testDatabase } from '../support/postgres.ts';

const host = join(import.meta.dirname, 'fake-timers-host.ts');

for (const before of ['import', 'start', 'use']) {
  await t.test(`fake timers from before the ${before} stop and expire nothing`, async (t) => {
    const { url } = await testDatabase(t);
    const args = ['--conditions=leasehold-source', host, before, url];
    const env = { ...process.env, NODE_OPTIONS: '' };
    const { stdout } = await promisify(execFile)(process.execPath, args, { env, timeout: 60_000 });
    t.equal(stdout, 'closed\n', 'nothing is logged either');
  });
}
