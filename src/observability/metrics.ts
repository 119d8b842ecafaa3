import { Registry as MetricRegistry, type Metric } from 'prom-client';
import type { Runtime } from '../runtime.ts';
import type { BudgetStats } from '../scheduling/budget.ts';
import { countOperations } from './count-operations.ts';
import { counter, gauge, histogram, type Series } from './metric-types.ts';
import type { Counters } from './counters.ts';
import type { BusyTenant } from './tenant-activity.ts';

/** Values that several metrics use, and that are read once per scrape. */
interface Scrape {
  operations: Series<number> | undefined;
  busiest: BusyTenant[];
}

export interface Metrics {
  readonly contentType: string;
  /** The current values, in Prometheus's text format. */
  scrape(): Promise<string>;
}

/**
 * Creates this instance's metrics in a private registry. prom-client's global one is left to the
 * application.
 */
export function createMetrics(runtime: Runtime, counters: Counters): Metrics {
  const scrape: Scrape = { operations: undefined, busiest: [] };
  const registry = new MetricRegistry();
  const metrics = [
    ...requestMetrics(counters),
    ...contextMetrics(runtime, counters),
    ...databaseMetrics(runtime, counters),
    ...tenantMetrics(scrape),
    ...fleetMetrics(scrape),
  ];
  for (const metric of metrics) registry.registerMetric(metric);

  return {
    contentType: registry.contentType,
    async scrape() {
      scrape.operations = await countOperations(runtime.registry.operations);
      scrape.busiest = counters.tenants.busiest(runtime.leases.holders);
      return registry.metrics();
    },
  };
}

function requestMetrics({ routes, refusals }: Counters): Metric[] {
  const all = () =>
    [...routes].flatMap(([route, methods]) =>
      [...methods].map(([method, counters]) => ({ labels: { method, route }, ...counters })),
    );
  return [
    counter('leasehold_requests_total', 'Requests that have ended.', () =>
      all().flatMap(({ labels, statuses }) =>
        [...statuses].map(([status, count]) => [{ ...labels, status }, count] as const),
      ),
    ),
    histogram(
      'leasehold_request_duration_seconds',
      "Time from a request's headers to the end of its reply.",
      () => all().map(({ labels, durations }) => [labels, durations]),
    ),
    counter('leasehold_refusals_total', 'Requests answered with 401, 403, 429 or 503.', () =>
      [...refusals].map(([code, count]) => [{ code }, count]),
    ),
  ];
}

function contextMetrics({ leases }: Runtime, counters: Counters): Metric[] {
  return [
    counter('leasehold_leases_total', 'Leases begun.', () => counters.leases),
    histogram('leasehold_lease_duration_seconds', 'How long leases were held.', () => [
      [{}, counters.leaseDurations],
    ]),
    histogram('leasehold_context_wait_seconds', 'Time in the queue for a context.', () => [
      [{}, counters.contextWaits],
    ]),
    gauge('leasehold_contexts_max', 'The limit on contexts.', () => leases.stats.max),
    gauge('leasehold_contexts_leased', 'Contexts in use.', () => leases.stats.leased),
    gauge(
      'leasehold_contexts_waiting',
      'Callers waiting for a context.',
      () => leases.stats.waiting,
    ),
    counter('leasehold_contexts_created_total', 'Contexts made.', () => leases.stats.created),
  ];
}

function databaseMetrics({ servers }: Runtime, counters: Counters): Metric[] {
  const perServer = (field: keyof BudgetStats) => (): Series<number> =>
    Object.entries(servers.stats).map(([server, stats]) => [{ server }, stats[field]]);
  return [
    gauge('leasehold_connections_max', 'The limit on connections.', perServer('max')),
    gauge(
      'leasehold_connections_open',
      'Connections that count against the limit.',
      perServer('open'),
    ),
    gauge('leasehold_connections_idle', 'Open connections that are not in use.', perServer('idle')),
    gauge(
      'leasehold_connections_waiting',
      'Callers waiting for a connection.',
      perServer('waiting'),
    ),
    counter('leasehold_connections_opened_total', 'Connections opened.', perServer('opened')),
    counter(
      'leasehold_connections_evicted_total',
      'Connections closed to make room.',
      perServer('evicted'),
    ),
    histogram('leasehold_connection_wait_seconds', 'Waits for a connection.', () => [
      [{}, counters.connectionWaits],
    ]),
    histogram('leasehold_query_duration_seconds', 'Round trips of statements.', () => [
      [{}, counters.statements],
    ]),
  ];
}

function tenantMetrics(scrape: Scrape): Metric[] {
  const perTenant = (read: (tenant: BusyTenant) => number) => (): Series<number> =>
    scrape.busiest.map((tenant) => [{ tenant: tenant.id }, read(tenant)]);
  const requests = perTenant(({ total }) => total.requests);
  const refusals = perTenant(({ total }) => total.refusals);
  const database = perTenant(({ total }) => total.databaseMs / 1000);
  const waits = perTenant(({ total }) => total.waitMs / 1000);
  const leased = perTenant((tenant) => tenant.leased);
  return [
    counter('leasehold_tenant_requests_total', 'Requests of a busy tenant.', requests),
    counter('leasehold_tenant_refusals_total', 'Refused requests of a busy tenant.', refusals),
    counter(
      'leasehold_tenant_database_seconds_total',
      "Time spent on a busy tenant's statements.",
      database,
    ),
    counter('leasehold_tenant_wait_seconds_total', "A busy tenant's time in queues.", waits),
    gauge('leasehold_tenant_contexts_leased', 'Contexts that a busy tenant holds.', leased),
  ];
}

function fleetMetrics(scrape: Scrape): Metric[] {
  return [
    gauge('leasehold_operations', "The fleet's operations.", () => scrape.operations ?? []),
    gauge('leasehold_registry_up', 'Whether the registry answered.', () =>
      scrape.operations ? 1 : 0,
    ),
  ];
}
