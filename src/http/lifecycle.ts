import type { FastifyInstance } from 'fastify';
import type { Runtime } from '../runtime.ts';

const IDLE_SWEEP_INTERVAL_MS = 50;

export interface Lifecycle {
  /** True once the server has begun to shut down. */
  closing: boolean;
}

/**
 * Adds the hooks for a graceful shutdown. Requests that are waiting for a lease are rejected.
 * Running requests get `shutdownTimeoutMs` to finish, and then their connections are closed.
 */
export function manageLifecycle(app: FastifyInstance, runtime: Runtime): Lifecycle {
  const { shutdownTimeoutMs } = runtime.settings;
  const lifecycle = { closing: false };
  let deadline: NodeJS.Timeout | undefined;
  let sweeper: NodeJS.Timeout | undefined;
  app.addHook('preClose', async () => {
    lifecycle.closing = true;
    deadline = setTimeout(() => app.server.closeAllConnections(), shutdownTimeoutMs);
    // A keep-alive connection that becomes idle during the shutdown would keep the server open.
    sweeper = setInterval(() => app.server.closeIdleConnections(), IDLE_SWEEP_INTERVAL_MS);
    await runtime.leases.drain(shutdownTimeoutMs);
  });
  app.addHook('onClose', async () => {
    clearTimeout(deadline);
    clearInterval(sweeper);
    await runtime.close();
  });
  return lifecycle;
}
