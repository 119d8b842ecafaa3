// After a change to the public API that is meant, update the snapshot and commit it:
//   npm test -- test/api/snapshot.test.ts --snapshot
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { PARTS } from './describe-api.ts';

const folder = join(import.meta.dirname, 'snapshot');
t.setTimeout(180_000);

for (const [name, describe] of Object.entries(PARTS)) {
  t.test(`the public API is as in snapshot/${name}.txt`, async (t) => {
    const file = join(folder, `${name}.txt`);
    const now = await describe(t);
    if (process.env.TAP_SNAPSHOT === '1') {
      await mkdir(folder, { recursive: true });
      await writeFile(file, now);
    }
    const recorded = (await readFile(file, 'utf8')).replaceAll('\r\n', '\n');
    t.equal(now, recorded, 'if this is meant: npm test -- test/api/snapshot.test.ts --snapshot');
  });
}
