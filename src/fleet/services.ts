import type { Operations } from '../operations/operations.ts';
import type { Leases } from '../serving/leases.ts';
import type { StorageServices } from '../storage/services.ts';

/**
 * The dependencies of the functions in `fleet/`. Those that need only a few take a `Pick` of it.
 */
export interface FleetServices extends StorageServices {
  readonly leases: Leases;
  readonly operations: Operations;
}
