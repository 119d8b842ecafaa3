import type { TenantRecord } from '../../registry/records.ts';
import { settlesWithin } from '../../scheduling/settles-within.ts';
import type { FleetServices } from '../services.ts';

/** A slower check goes on unwatched, so that an unreachable `requestUrl` holds no migration up. */
const WAIT_MS = 250;

/**
 * Runs the isolation check of the tenant's own databases after they have changed. The registry
 * keeps a pass, so that no request has to wait for the check.
 */
export async function checkAhead(
  { leases }: Pick<FleetServices, 'leases'>,
  tenant: TenantRecord,
): Promise<void> {
  for (const { store, mode, managed } of Object.values(tenant.placements)) {
    if (mode !== 'database' || !managed) continue;
    const check = async (): Promise<void> => {
      const access = leases.serve(tenant).placementAccess(store);
      try {
        await access.admit({ tenant: tenant.id }, tenant.key);
      } finally {
        // No request has asked for this connection, and it would keep the database in use.
        access.endpoint.budget().retire(access.endpoint);
      }
    };
    // An error is ignored: the first request then runs the check, and reports what it finds.
    await settlesWithin(WAIT_MS, check());
  }
}
