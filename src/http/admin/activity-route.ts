import { randomUUID } from 'node:crypto';
import type { FastifyInstance } from 'fastify';
import Type from 'typebox';
import type { Runtime } from '../../runtime.ts';
import type { Counters } from '../../observability/counters.ts';
import { performance } from '../../timers.ts';

const numbers = (...names: string[]) =>
  Type.Object(Object.fromEntries(names.map((name) => [name, Type.Number()])));

const usageSchema = numbers('requests', 'databaseMs', 'waitMs', 'refusals');

const activitySchema = Type.Object({
  instance: Type.String({ description: 'Differs between instances, and after a restart.' }),
  uptimeMs: Type.Number(),
  serverNames: Type.Array(Type.String(), { description: 'Where a tenant can be placed.' }),
  contexts: numbers('max', 'leased', 'waiting'),
  servers: Type.Record(Type.String(), numbers('max', 'open', 'idle', 'waiting')),
  totals: numbers(
    'requests',
    'refusals',
    'leases',
    'contextWaitMs',
    'connectionWaitMs',
    'statements',
    'databaseMs',
  ),
  tenants: Type.Array(
    Type.Object({
      id: Type.String(),
      leased: Type.Integer(),
      recent: usageSchema,
      total: usageSchema,
    }),
    { description: 'The busiest of the last 30 to 60 seconds, by database time.' },
  ),
});

/**
 * Serves `GET /admin/activity`, which has all the data for the console's charts. It runs no SQL.
 */
export function addActivityRoute(app: FastifyInstance, runtime: Runtime, counters: Counters): void {
  const { leases, servers, settings } = runtime;
  const instance = randomUUID();
  const startedAt = performance.now();
  app.get(
    '/admin/activity',
    {
      config: { leasehold: { admin: true } },
      logLevel: 'warn',
      schema: {
        summary: "This instance's load and its busiest tenants",
        tags: ['admin'],
        response: { 200: activitySchema },
      },
    },
    () => ({
      instance,
      uptimeMs: performance.now() - startedAt,
      serverNames: Object.keys(settings.servers),
      contexts: leases.stats,
      servers: servers.stats,
      totals: {
        requests: counters.tenantRequests,
        refusals: [...counters.refusals.values()].reduce((sum, count) => sum + count),
        leases: counters.leases,
        contextWaitMs: counters.contextWaits.sumMs,
        connectionWaitMs: counters.connectionWaits.sumMs,
        statements: counters.statements.count,
        databaseMs: counters.statements.sumMs,
      },
      tenants: counters.tenants.busiest(leases.holders),
    }),
  );
}
