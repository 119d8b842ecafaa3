import type { Query } from '../../postgres/query.ts';
import type { Placement } from '../../registry/records.ts';

/** What an isolation check needs from a placement's catalog. `storage/` implements it. */
export interface PlacementCatalog {
  /** Whether the catalog has an older format, or a schema with extensions has changed. */
  needsMaintenance(query: Query, placement: Placement): Promise<boolean>;
  /** Differs between two instances whose `needsMaintenance` could differ on the same database. */
  expectations(placement: Placement): string;
  /** Connects as the owner, and brings up to date what `needsMaintenance` looks at. */
  maintain(placement: Placement): Promise<void>;
  /**
   * The current ids of the tenants that were restored or attached. The requests' login can read
   * them, so they are hashed: the map is from `sha256(key)` to `sha256(key + id)`.
   */
  revivedIds(query: Query, placement: Placement): Promise<Map<string, string>>;
}
