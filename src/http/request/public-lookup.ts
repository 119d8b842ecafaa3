import { LeaseholdError } from '../../errors.ts';
import { Admission } from '../../scheduling/admission.ts';
import { systemClock } from '../../scheduling/clock.ts';
import type { Leases } from '../../serving/leases.ts';
import type { ServedTenant } from '../../serving/served-tenant.ts';

/** Leaves most of the connections to the registry for callers and operators. */
const MAX_LOOKUPS = 2;
const MAX_WAITING = 4096;

/**
 * Creates the function that finds the tenant of an anonymous route. Anybody can make up names, so
 * only a few that are not cached go to the registry at once. An unknown tenant is `NOT_FOUND`.
 */
export function createPublicLookup(
  leases: Leases,
  timeoutMs: number,
): (name: string) => Promise<ServedTenant> {
  const admission = new Admission({
    resource: 'look-ups for anonymous routes',
    max: MAX_LOOKUPS,
    maxWaiting: MAX_WAITING,
    timeoutMs,
    clock: systemClock,
  });
  const lookUp = async (name: string): Promise<ServedTenant> => {
    const requester = { tenant: name };
    await admission.enter(requester);
    try {
      return await leases.find(name);
    } finally {
      admission.leave(requester);
    }
  };
  return async (name) => {
    try {
      return await (leases.isCached(name) ? leases.find(name) : lookUp(name));
    } catch (error) {
      const isUnknown = error instanceof LeaseholdError && error.code === 'TENANT_UNKNOWN';
      throw isUnknown ? new LeaseholdError('NOT_FOUND', error.message) : error;
    }
  };
}
