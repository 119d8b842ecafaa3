import { Budget } from '../../src/scheduling/budget.ts';
import { fakeClock } from './fake-clock.ts';

/**
 * A budget on a fake server, where a connect takes 20 ms and a close 2 ms. The server accepts
 * `room` connections. Connects to the databases in `broken` fail, and to those in `silent` fail
 * after 3 s.
 */
export function fakeServer(options = {}) {
  const clock = fakeClock();
  const sleep = (ms) => new Promise((resolve) => clock.after(ms, resolve));
  const server = {
    ...{ clock, sleep, peak: 0, count: 0, room: Infinity },
    opens: [],
    live: new Set(),
    broken: new Set(),
    silent: new Set(),
    budget: new Budget({
      ...{ max: 2, maxWaiting: 1000, timeoutMs: 5000, idleTimeoutMs: 60_000, clock },
      maxLifetimeMs: 600_000,
      isServerFull: (error) => error.message === 'full',
      ...options,
    }),
    acquire: async (database, requester = { tenant: database }, part?) =>
      server.budget.acquire(
        { key: database, open: (lost) => open(database, lost), mayShare: () => true },
        requester,
        part,
      ),
    /** Borrows a connection for `ms`. */
    async use(database, ms, requester?) {
      const loan = await server.acquire(database, requester);
      await sleep(ms);
      loan.release(true);
    },
  };
  async function open(database, lost) {
    server.opens.push(database);
    if (server.count >= server.room) throw new Error('full');
    server.count++;
    server.peak = Math.max(server.peak, server.count);
    await sleep(server.silent.has(database) ? 3000 : 20);
    if (server.broken.has(database) || server.silent.has(database)) {
      server.count--;
      throw new Error('refused');
    }
    const close = async () => {
      if (!server.live.delete(connection)) throw new Error('closed twice');
      await sleep(2);
      server.count--;
    };
    const connection = { database, lost, close };
    server.live.add(connection);
    return connection;
  }
  return server;
}
