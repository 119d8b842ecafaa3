import type { Operations } from '../operations/operations.ts';
import type { Leases } from '../serving/leases.ts';
import type { StorageServices } from '../storage/services.ts';

/** What the functions of `fleet/` work with. Each takes only the members that it needs. */
export interface FleetServices extends StorageServices {
  readonly leases: Leases;
  readonly operations: Operations;
}
