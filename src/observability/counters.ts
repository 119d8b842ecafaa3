import { STATUS_BY_CODE, type ErrorCode } from '../errors.ts';
import { Durations } from './durations.ts';
import { TenantActivity } from './tenant-activity.ts';

const REFUSING = [401, 403, 429, 503];

export class RouteCounters {
  readonly durations = new Durations();
  readonly statuses = new Map<number, number>();
}

/** All that an instance counts, as plain numbers. They become series only when somebody asks. */
export class Counters {
  /** By the route's pattern, then by method. */
  readonly routes = new Map<string, Map<string, RouteCounters>>();
  /** Every code is there from the start, or `rate()` would miss its first refusals. */
  readonly refusals = new Map(
    Object.entries(STATUS_BY_CODE)
      .filter(([, status]) => REFUSING.includes(status))
      .map(([code]) => [code as ErrorCode, 0]),
  );
  readonly contextWaits = new Durations();
  readonly connectionWaits = new Durations();
  readonly held = new Durations();
  readonly statements = new Durations();
  readonly tenants = new TenantActivity();
  leases = 0;
  /** Requests to routes that serve tenants. */
  tenantRequests = 0;

  route(url: string, method: string): RouteCounters {
    let methods = this.routes.get(url);
    if (!methods) this.routes.set(url, (methods = new Map<string, RouteCounters>()));
    let route = methods.get(method);
    if (!route) methods.set(method, (route = new RouteCounters()));
    return route;
  }
}
