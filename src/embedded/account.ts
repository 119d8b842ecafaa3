import { execFileSync } from 'node:child_process';
import { lchown, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

export interface Account {
  uid: number;
  gid: number;
}

/**
 * Whom PostgreSQL runs as, when that cannot be the current user: it refuses root. Root borrows the
 * owner of existing data, so that one `sudo` does not lock that user out, and otherwise `nobody`.
 */
export async function accountFor(dataDir: string): Promise<Account | undefined> {
  if (process.getuid?.() !== 0) return undefined;
  const existing = await stat(join(dataDir, 'cluster')).catch(() => undefined);
  if (existing?.uid) return { uid: existing.uid, gid: existing.gid };
  const id = (flag: string): number => Number(execFileSync('id', [flag, 'nobody']).toString());
  return { uid: id('-u'), gid: id('-g') };
}

/** Gives a folder to the account. The top goes last, so an interrupted hand-over is repeated. */
export async function handOver(folder: string, account: Account | undefined): Promise<void> {
  if (!account || (await stat(folder)).uid === account.uid) return;
  const entries = await readdir(folder, { recursive: true, withFileTypes: true });
  const give = (path: string): Promise<void> => lchown(path, account.uid, account.gid);
  await Promise.all(entries.map((entry) => give(join(entry.parentPath, entry.name))));
  await give(folder);
}
