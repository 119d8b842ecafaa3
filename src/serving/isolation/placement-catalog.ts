import type { AdoptedSchemaState } from '../../postgres/adopted-binding.ts';
import type { Query } from '../../postgres/query.ts';
import type { SearchView } from '../../postgres/search-views.ts';
import type { Placement } from '../../registry/records.ts';

/** What an isolation check learns of an adopted schema. */
export interface AdoptionFindings {
  faults: string[];
  state: AdoptedSchemaState;
  searchViews: SearchView[];
}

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
  /** Checks the adopted `schema` beside the placement. What it can mend, it mends as the owner. */
  inspectAdopted(query: Query, placement: Placement, schema: string): Promise<AdoptionFindings>;
}
