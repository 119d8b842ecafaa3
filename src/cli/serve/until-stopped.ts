import closeWithGrace from 'close-with-grace';
import type { FastifyInstance } from 'fastify';
import { runtimeOf } from '../../http/plugin.ts';

/** The time to close connections, after `shutdownTimeoutMs` has ended the last request. */
const CLOSING_MS = 5000;

/**
 * Closes the app on a signal or an uncaught error, runs `afterwards`, and ends the process, by a
 * deadline whatever happens. So the promise never settles.
 */
export function untilStopped(
  app: FastifyInstance,
  afterwards?: () => Promise<void>,
): Promise<never> {
  const { log } = app;
  let stopping = false;
  let crashed = false;
  const { close } = closeWithGrace(
    {
      delay: runtimeOf(app).settings.shutdownTimeoutMs + CLOSING_MS,
      logger: log,
      // SIGUSR2 belongs to Node's reports and heap snapshots.
      skip: ['uncaughtException', 'unhandledRejection', 'SIGUSR2'],
    },
    async ({ signal }) => {
      stopping = true;
      log.info({ signal }, 'shutting down');
      await app.close();
      await afterwards?.();
      if (crashed) process.exit(1);
    },
  );

  function onUncaught(err: unknown): void {
    // The guard has done its job, and nothing is in doubt: no reason to drop the other tenants.
    if ((err as { code?: unknown } | undefined)?.code === 'LEASE_ENDED') {
      return log.error({ err }, 'work that nobody awaited outlived its lease');
    }
    log.fatal({ err }, 'an error was not caught');
    crashed = true;
    if (!stopping) close();
  }
  process.on('uncaughtException', onUncaught).on('unhandledRejection', onUncaught);
  return new Promise(() => {});
}
