import type { FastifyInstance } from 'fastify';
import type { Runtime } from '../runtime.ts';

export interface Lifecycle {
  closing: boolean;
}

/** Closing answers the waiters, lets running requests finish until the deadline, then cuts them. */
export function manageLifecycle(app: FastifyInstance, runtime: Runtime): Lifecycle {
  const { shutdownTimeoutMs } = runtime.settings;
  const lifecycle = { closing: false };
  let deadline: NodeJS.Timeout | undefined;
  let sweeper: NodeJS.Timeout | undefined;
  app.addHook('preClose', async () => {
    lifecycle.closing = true;
    deadline = setTimeout(() => app.server.closeAllConnections(), shutdownTimeoutMs);
    // A kept-alive connection whose request has just finished would hold the server open.
    sweeper = setInterval(() => app.server.closeIdleConnections(), 50);
    await runtime.leases.drain(shutdownTimeoutMs);
  });
  app.addHook('onClose', async () => {
    clearTimeout(deadline);
    clearInterval(sweeper);
    await runtime.close();
  });
  return lifecycle;
}
