import type { Query } from '../../postgres/query.ts';
import type { Placement } from '../../registry/records.ts';

/** What an isolation check needs from a placement's own tables. `storage/` provides it. */
export interface PlacementCatalog {
  /** Whether the catalog has an older format, or the schema `public` has changed. */
  needsMaintenance(query: Query, placement: Placement): Promise<boolean>;
  /** Connects as the owner, and does what `needsMaintenance` has found to be due. */
  maintain(placement: Placement): Promise<void>;
  /** The current ids of restored and attached tenants, as a map from `sha256(key)` to `sha256(key + id)`. */
  revivedIds(query: Query, placement: Placement): Promise<Map<string, string>>;
}
