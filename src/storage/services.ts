import type { Log } from '../log.ts';
import type { ModuleSet } from '../modules/module-set.ts';
import type { Registry } from '../registry/registry.ts';
import type { OwnerConnections } from './owner-connections.ts';

/** What the functions of `storage/` work with. Each takes only the members that it needs. */
export interface StorageServices {
  readonly owner: OwnerConnections;
  readonly registry: Registry;
  readonly modules: ModuleSet;
  readonly log: Log;
}
