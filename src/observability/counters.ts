import { STATUS_BY_CODE, type ErrorCode } from '../errors.ts';
import { DurationHistogram } from './duration-histogram.ts';
import { TenantActivity } from './tenant-activity.ts';

const REFUSAL_STATUSES = [401, 403, 429, 503];

export class RouteCounters {
  readonly durations = new DurationHistogram();
  readonly statuses = new Map<number, number>();
}

/**
 * Everything that an instance counts. The values are plain numbers, which are cheap to update. They
 * are turned into Prometheus series only during a scrape.
 */
export class Counters {
  /** By the route's pattern, then by method. */
  readonly routes = new Map<string, Map<string, RouteCounters>>();
  /**
   * By error code. Every code starts at 0, or Prometheus's `rate()` would miss its first refusals.
   */
  readonly refusals = new Map(
    Object.entries(STATUS_BY_CODE)
      .filter(([, status]) => REFUSAL_STATUSES.includes(status))
      .map(([code]) => [code as ErrorCode, 0]),
  );
  readonly contextWaits = new DurationHistogram();
  readonly connectionWaits = new DurationHistogram();
  readonly leaseDurations = new DurationHistogram();
  readonly statements = new DurationHistogram();
  readonly tenants = new TenantActivity();
  leases = 0;
  /** Requests to routes that serve tenants. */
  tenantRequests = 0;

  /** Returns the counters of a route, and creates them on first use. */
  route(url: string, method: string): RouteCounters {
    let methods = this.routes.get(url);
    if (!methods) {
      methods = new Map<string, RouteCounters>();
      this.routes.set(url, methods);
    }
    let route = methods.get(method);
    if (!route) {
      route = new RouteCounters();
      methods.set(method, route);
    }
    return route;
  }
}
