import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

export const checkout = join(import.meta.dirname, '../../..');

/** Every release. Its frozen files are in `folder`. */
export const RELEASES = [
  { version: '0.1.0', commit: '6303f9107cc341f9aa00285b85fff191b6523313' },
].map((release) => ({ ...release, folder: join(import.meta.dirname, '..', release.version) }));

/** tap options for a test that reads a released commit. In CI it never skips. */
export const needsHistory = () => ({
  skip: !process.env.CI && !fs.existsSync(join(checkout, '.git')) && 'this copy has no .git',
});

export const execute = promisify(execFile);

/** Runs a git command that reads the release's commit, and gives its output. */
export async function readHistory(release, ...args) {
  try {
    return (await execute('git', args, { cwd: checkout, maxBuffer: 2 ** 26 })).stdout;
  } catch (cause) {
    throw new Error(
      `Release ${release.version} cannot be tested, because git cannot read its commit ` +
        `${release.commit}. Use a clone with the whole history, or run "git fetch --unshallow". ` +
        (cause.stderr || cause.message).trim(),
      { cause },
    );
  }
}

/** A file as it was in the release. */
export const releasedFile = (release, path) =>
  readHistory(release, 'show', `${release.commit}:${path}`);

/** The paths of all files below a folder, relative to it and sorted. */
export function filesIn(folder) {
  const paths = fs.readdirSync(folder, { recursive: true });
  return paths.filter((path) => fs.statSync(join(folder, path)).isFile()).sort();
}
