import type { Runtime } from '../runtime.ts';
import type { Leases } from '../serving/leases.ts';
import { clearInterval, setInterval } from '../timers.ts';
import type { Counters } from './counters.ts';
import { WINDOW_MS } from './tenant-activity.ts';
import { traceLeases } from './trace-leases.ts';

/** Counts and traces the instance's leases until it closes. */
export function observeLeases(runtime: Runtime, counters: Counters): void {
  countLeases(runtime.leases, counters);
  traceLeases(runtime.leases);
  const windowTimer = setInterval(() => counters.tenants.startWindow(), WINDOW_MS).unref();
  runtime.onClose(() => clearInterval(windowTimer));
}

function countLeases(leases: Leases, counters: Counters): void {
  const { tenants } = counters;
  const waitedForContext = (tenant: string, ms: number): void => {
    counters.contextWaits.add(ms);
    tenants.of(tenant).waitMs += ms;
  };
  leases.on('acquireFailed', waitedForContext);
  leases.on('lease', (tenant, ms) => {
    counters.leases++;
    waitedForContext(tenant, ms);
  });
  leases.on('ended', (_session, ms) => counters.leaseDurations.add(ms));
  leases.on('connectionWait', (tenant, ms) => {
    counters.connectionWaits.add(ms);
    tenants.of(tenant).waitMs += ms;
  });
  leases.on('statement', (tenant, _statement, ms) => {
    counters.statements.add(ms);
    tenants.of(tenant).databaseMs += ms;
  });
}
