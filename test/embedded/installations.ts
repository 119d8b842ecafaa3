import fs from 'node:fs';
import { dirname, join } from 'node:path';

/** A folder that every user can enter, as the account that runs PostgreSQL for root must. */
export function publicFolder(t) {
  const folder = fs.realpathSync(fs.mkdtempSync('/tmp/leasehold-installed-'));
  t.teardown(() => fs.rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  fs.chmodSync(folder, 0o755);
  return folder;
}

export function writeScript(path, body) {
  fs.mkdirSync(dirname(path), { recursive: true });
  fs.writeFileSync(path, `#!/bin/sh\n${body}\n`, { mode: 0o755 });
}

/**
 * Programs that answer as those of PostgreSQL `version` do when asked about themselves. Returns
 * their folder.
 */
export function fakeInstallation(prefix, version, { contrib = true } = {}) {
  writeScript(join(prefix, 'bin/postgres'), `echo 'postgres (PostgreSQL) ${version} (Fake 1.0)'`);
  writeScript(join(prefix, 'bin/initdb'), `echo 'share_path=${prefix}/share' >&2`);
  fs.mkdirSync(join(prefix, 'share/extension'), { recursive: true });
  fs.writeFileSync(join(prefix, 'share/postgres.bki'), '');
  if (contrib) fs.writeFileSync(join(prefix, 'share/extension/citext.control'), '');
  return join(prefix, 'bin');
}

/** A search path with only these folders. Without any, it is a machine that has no PostgreSQL. */
export const only = (...selected) => ({ selected, standard: [] });

/** Makes a copy of the source behave as on a machine that has no PostgreSQL. */
export function hideInstallations(root) {
  const source = `export const searchPath = () => (${JSON.stringify(only())});\n`;
  fs.writeFileSync(join(root, 'src/embedded/search-path.ts'), source);
}
