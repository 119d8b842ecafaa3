import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { performance, sleep } from '../timers.ts';

type Unlock = () => Promise<void>;

/** macOS's flag for taking `flock` while opening. Node has no name for it. */
const O_EXLOCK = 0x20;

/** Long enough for the previous run to finish closing when a command is restarted at once. */
const WAIT_MS = 2000;
const RETRY_MS = 50;

/**
 * A short id of a data folder, used in the names of its lock, its server and its temporary files.
 */
export function folderId(dataDir: string): string {
  return `leasehold-${createHash('sha256').update(dataDir).digest('hex').slice(0, 16)}`;
}

/** Takes a lock that the kernel releases when this process dies, so it is never stale. */
export async function lockFolder(dataDir: string): Promise<Unlock> {
  const deadline = performance.now() + WAIT_MS;
  do {
    try {
      return await (process.platform === 'darwin'
        ? lockWithFile(dataDir)
        : lockWithSocket(dataDir));
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code !== 'EADDRINUSE' && code !== 'EAGAIN') throw error;
    }
    await sleep(RETRY_MS);
  } while (performance.now() < deadline);
  throw new Error(
    `The data folder ${dataDir} is in use by another Leasehold. Stop it, or use another folder.`,
  );
}

/**
 * Listens on an abstract socket, or on Windows a named pipe. Only one process can have the name.
 */
async function lockWithSocket(dataDir: string): Promise<Unlock> {
  const namespace = process.platform === 'win32' ? '\\\\.\\pipe\\' : '\0';
  const server = createServer((socket) => socket.destroy()).unref();
  await once(server.listen(namespace + folderId(dataDir)), 'listening');
  return () => server[Symbol.asyncDispose]();
}

async function lockWithFile(dataDir: string): Promise<Unlock> {
  const flags = constants.O_CREAT | constants.O_RDWR | constants.O_NONBLOCK | O_EXLOCK;
  const file = await open(join(dataDir, 'lock'), flags, 0o600);
  return () => file.close();
}
