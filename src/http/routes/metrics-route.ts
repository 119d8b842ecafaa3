import type { FastifyInstance } from 'fastify';
import type { Metrics } from '../../observability/metrics.ts';

/** Serves `GET /metrics`. */
export function addMetricsRoute(app: FastifyInstance, metrics: Metrics): void {
  app.get(
    '/metrics',
    {
      config: { leasehold: { admin: true } },
      logLevel: 'warn',
      schema: { summary: "This instance's metrics, for Prometheus", tags: ['admin'] },
    },
    async (_request, reply) => {
      reply.type(metrics.contentType);
      return metrics.scrape();
    },
  );
}
