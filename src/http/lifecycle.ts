import type { FastifyInstance } from 'fastify';
import { LeaseholdError } from '../errors.ts';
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

/** Readiness does not hang on the registry: known tenants are served while it is down. */
export function addHealthRoutes(
  app: FastifyInstance,
  { listener }: Runtime,
  lifecycle: Lifecycle,
): void {
  const options = (summary: string) => ({
    logLevel: 'warn' as const,
    schema: { summary, tags: ['health'], security: [] },
  });
  app.get('/healthz', options('Whether the process runs'), () => ({ status: 'ok' }));
  app.get('/readyz', options('Whether this instance takes requests'), () => {
    if (lifecycle.closing)
      throw new LeaseholdError('POOL_EXHAUSTED', 'This instance is shutting down.');
    return { status: 'ok', registry: listener.connected ? 'connected' : 'unreachable' };
  });
}
