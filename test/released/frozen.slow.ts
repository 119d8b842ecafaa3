import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { filesIn, RELEASES } from './support/releases.ts';

for (const { version, folder } of RELEASES) {
  t.test(`the frozen files of ${version} are unchanged`, async (t) => {
    const found = filesIn(folder).map((path) => {
      const content = fs.readFileSync(join(folder, path));
      return `${createHash('sha256').update(content).digest('hex')}  ${version}/${path}`;
    });
    const recorded = fs.readFileSync(`${folder}.sha256`, 'utf8').trim().split('\n');
    t.strictSame(
      found.sort(),
      recorded.sort(),
      'they stand for what users have: undo the edit, and make the current code work with them',
    );
  });
}
