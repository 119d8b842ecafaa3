import { execFileSync } from 'node:child_process';
import { lchown, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

/** The operating-system user and group that PostgreSQL's programs run as. */
export interface Account {
  uid: number;
  gid: number;
}

/**
 * PostgreSQL refuses to run as root, so root needs another account. That is the owner of the
 * existing cluster, so that one run with `sudo` does not lock the owner out, or else `nobody`.
 * Returns undefined for other users, who run PostgreSQL as themselves.
 */
export async function accountFor(dataDir: string): Promise<Account | undefined> {
  if (process.getuid?.() !== 0) return undefined;
  const existing = await stat(join(dataDir, 'cluster')).catch(() => undefined);
  if (existing?.uid) return { uid: existing.uid, gid: existing.gid };
  const id = (flag: string): number => Number(execFileSync('id', [flag, 'nobody']).toString());
  return { uid: id('-u'), gid: id('-g') };
}

/**
 * Makes the account the owner of a folder and its contents. The folder itself is changed last, so
 * that the next call finishes the work of an interrupted one.
 */
export async function chownFolder(folder: string, account: Account | undefined): Promise<void> {
  if (!account || (await stat(folder)).uid === account.uid) return;
  const entries = await readdir(folder, { recursive: true, withFileTypes: true });
  const chown = (path: string): Promise<void> => lchown(path, account.uid, account.gid);
  await Promise.all(entries.map((entry) => chown(join(entry.parentPath, entry.name))));
  await chown(folder);
}
