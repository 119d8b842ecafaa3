import { readFileSync } from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '../..');

/** The package's entry points: the name that users import, and the source file behind it. */
export function entryPoints() {
  const { exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  return Object.entries(exports).flatMap(([path, { 'leasehold-source': source }]) =>
    source ? { specifier: `leasehold${path.slice(1)}`, file: join(root, source) } : [],
  );
}
