import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { messageOf } from '../errors.ts';

// This range is below the ports that the kernel gives to outgoing connections. Otherwise such a
// connection could take the server's port while the server restarts.
const LOWEST_PORT = 15_000;
const HIGHEST_PORT = 32_000;
const MAX_ATTEMPTS = 50;

/** Checks that the wanted loopback port is free, or finds one that is. */
export async function freePort(wanted?: number): Promise<number> {
  for (let attempt = 1; ; attempt++) {
    const port = wanted || randomInt(LOWEST_PORT, HIGHEST_PORT);
    const server = createServer();
    try {
      await once(server.listen(port, '127.0.0.1'), 'listening');
      await server[Symbol.asyncDispose]();
      return port;
    } catch (cause) {
      if (!wanted && attempt < MAX_ATTEMPTS) continue;
      const inUse = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
      const reason = inUse ? 'is in use' : `cannot be used (${messageOf(cause)})`;
      throw new Error(`Port ${port} ${reason}. Choose another port for PostgreSQL.`, { cause });
    }
  }
}
