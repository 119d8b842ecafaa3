import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { messageOf } from '../errors.ts';

/** Checks that the wanted loopback port is free, or finds one that is. */
export async function freePort(wanted?: number): Promise<number> {
  for (let attempt = 1; ; attempt++) {
    // Below the range of outgoing connections, one of which could take the port during a restart.
    const port = wanted || randomInt(15_000, 32_000);
    const server = createServer();
    try {
      await once(server.listen(port, '127.0.0.1'), 'listening');
      await server[Symbol.asyncDispose]();
      return port;
    } catch (cause) {
      if (!wanted && attempt < 50) continue;
      const inUse = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
      const reason = inUse ? 'is in use' : `cannot be used (${messageOf(cause)})`;
      throw new Error(`Port ${port} ${reason}. Choose another port for PostgreSQL.`, { cause });
    }
  }
}
