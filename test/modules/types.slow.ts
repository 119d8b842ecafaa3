import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';

t.test('the compiler takes the examples, and refuses what a narrow model forbids', async (t) => {
  const tsc = fileURLToPath(import.meta.resolve('typescript/bin/tsc'));
  const project = join(import.meta.dirname, 'types');
  const { status, stdout } = spawnSync(process.execPath, [tsc, '-p', project], {
    encoding: 'utf8',
  });
  t.same({ status, stdout }, { status: 0, stdout: '' });
});
