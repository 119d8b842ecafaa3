import fs from 'node:fs';
import { delimiter, join } from 'node:path';
import { checkout, folder, start } from '../cli/run.ts';

const ours = (entry) => /(^|\/)node_modules(\/|$)/.test(entry);

/**
 * The environment of a user's shell: the machine's own Node, whatever its version, and nothing of
 * the `npm test` that runs this. npm keeps its registry settings, and prefers its cache.
 */
export const shellEnv = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) =>
      /^(HOME|TMPDIR|XDG_\w+|\w+_PROXY|NODE_EXTRA_CA_CERTS|SSL_\w+|npm_config_(\w*registry\w*|cache|cafile|userconfig))$/i.test(
        name,
      ),
    ),
  ),
  PATH: process.env.PATH.split(delimiter)
    .filter((entry) => !ours(entry))
    .join(delimiter),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
  npm_config_update_notifier: 'false',
};

/** Runs a shell command that must succeed, and gives its standard output. */
export async function sh(t, cwd, command, env = {}) {
  const options = { cwd, env: { ...shellEnv, ...env }, stdio: ['ignore', 'pipe', 'pipe'] };
  const { status, stdout, stderr } = await start(t, ['sh', '-c', command], options).ended;
  if (status !== 0) throw new Error(`${command} ended with ${status}:\n${stdout}${stderr}`);
  return stdout;
}

/** What a clone would have if everything were committed, in a folder that only its user can enter. */
export function freshClone(t) {
  const root = folder(t);
  const ignored = /^(\.git|node_modules|dist|\.tap|\.leasehold|\.env)$/;
  for (const name of fs.readdirSync(checkout).filter((name) => !ignored.test(name))) {
    fs.cpSync(join(checkout, name), join(root, name), { recursive: true });
  }
  return root;
}
