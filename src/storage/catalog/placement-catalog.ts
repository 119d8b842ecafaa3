import type { Addresses } from '../../serving/addresses.ts';
import { sqlStateOf } from '../../postgres/database-errors.ts';
import type { Servers } from '../../postgres/servers.ts';
import type { PlacementCatalog } from '../../serving/isolation/placement-catalog.ts';
import { maintainPlacement } from '../maintain-placement.ts';
import { lacksExtensionAccess, SHADOW_CHANGES } from '../../postgres/search-path.ts';

/**
 * Returns a row if the catalog has format 1, the login may not use extensions, or shadows are
 * stale.
 */
const NEEDS_MAINTENANCE = `
  select where to_regclass('leasehold_catalog.resident_details') is null
    and to_regclass('leasehold_catalog.residents') is not null
    or ${lacksExtensionAccess('session_user')} or exists (${SHADOW_CHANGES})`;

const REVIVED_IDS = 'select tenant, id from leasehold_catalog.revived_ids where schema = $1';

const NO_SUCH_TABLE = '42P01';

export function placementCatalog(servers: Servers, addresses: Addresses): PlacementCatalog {
  return {
    async needsMaintenance(query, { schema }) {
      return (await query(NEEDS_MAINTENANCE, [schema, false])).length > 0;
    },

    // A request is waiting, so unlike `OwnerConnections` this does not retry when the budget is
    // full.
    maintain(placement) {
      return servers.withClient(addresses.ownerEndpoint(placement), (client) =>
        maintainPlacement(client, placement.schema ?? '', addresses.login(placement).user),
      );
    },

    async revivedIds(query, { schema }) {
      try {
        const rows = await query<{ tenant: string; id: string }>(REVIVED_IDS, [schema]);
        return new Map(rows.map(({ tenant, id }) => [tenant, id]));
      } catch (error) {
        // A catalog of format 1 lacks the view, and has no restored tenants.
        if (sqlStateOf(error) !== NO_SUCH_TABLE) throw error;
        return new Map();
      }
    },
  };
}
