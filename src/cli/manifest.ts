import { readFileSync } from 'node:fs';
import { join } from 'node:path';

interface PackageManifest {
  version: string;
  dependencies: Record<string, string>;
  peerDependencies: Record<string, string>;
  devDependencies: Record<string, string>;
}

/** The folder of this package, whether it runs from `src` or from `dist`. */
export const PACKAGE_ROOT = join(import.meta.dirname, '../..');

export const manifest = JSON.parse(
  readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8'),
) as PackageManifest;
