import type { Operations } from '../operations/operations.ts';
import type { Leases } from '../serving/leases.ts';
import type { StorageServices } from '../storage/services.ts';

/**
 * The dependencies of the functions in `fleet/`. Each function takes only the members that it uses.
 */
export interface FleetServices extends StorageServices {
  readonly leases: Leases;
  readonly operations: Operations;
}
