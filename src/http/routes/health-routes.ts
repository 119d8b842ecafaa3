import type { FastifyInstance } from 'fastify';
import { LeaseholdError } from '../../errors.ts';
import type { Runtime } from '../../runtime.ts';
import type { Lifecycle } from '../lifecycle.ts';

/**
 * Serves `/healthz` and `/readyz`. An instance stays ready while the registry is down, because it
 * can still serve the tenants in its cache.
 */
export function addHealthRoutes(
  app: FastifyInstance,
  { registry: { listener } }: Runtime,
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
