import { messageOf } from '../../errors.ts';
import type { Log } from '../../log.ts';
import type { Addresses } from '../../serving/addresses.ts';
import { NO_SUCH_TABLE, sqlStateOf } from '../../postgres/database-errors.ts';
import type { Servers } from '../../postgres/servers.ts';
import type { PlacementCatalog } from '../../serving/isolation/placement-catalog.ts';
import { inspectForServing, runRepairs } from '../adopt/inspect-for-serving.ts';
import { maintainPlacement } from '../maintain-placement.ts';
import { closedExtensionSchemas, SHADOW_CHANGES } from './extension-schemas.ts';
import type { ModuleSet } from '../../modules/module-set.ts';
import { extensionsOf } from '../migrate/install-extensions.ts';

const FORMAT = `
  select to_regclass('leasehold_catalog.residents') is not null as present,
    to_regclass('leasehold_catalog.extension_schemas') is not null as current`;

/**
 * Returns a row if the login may not use extensions, shadows are stale, or one of the extensions
 * `$3` is not recorded.
 */
const NEEDS_MAINTENANCE = `
  select where exists (${closedExtensionSchemas('session_user')}) or exists (${SHADOW_CHANGES})
    or exists (select from pg_extension
      where extname = any ($3::name[]) and extname::text not in (table leasehold_catalog.extensions))`;

const REVIVED_IDS = 'select tenant, id from leasehold_catalog.revived_ids where schema = $1';

export function placementCatalog(
  servers: Servers,
  addresses: Addresses,
  modules: ModuleSet,
  log: Log,
): PlacementCatalog {
  return {
    async needsMaintenance(query, { schema, store }) {
      const [format] = await query<{ present: boolean; current: boolean }>(FORMAT);
      if (!format?.current) return !!format?.present;
      const values = [schema, false, extensionsOf(modules, store)];
      return (await query(NEEDS_MAINTENANCE, values)).length > 0;
    },

    expectations: ({ store }) =>
      [FORMAT, NEEDS_MAINTENANCE, ...extensionsOf(modules, store)].join(),

    // A request is waiting, so unlike `OwnerConnections` this does not retry when the budget is
    // full.
    async maintain(placement) {
      const { user: role } = await addresses.resolveLogin(placement);
      const extensions = extensionsOf(modules, placement.store);
      return servers.withClient(addresses.ownerEndpoint(placement), (client) =>
        maintainPlacement(client, placement.schema ?? '', role, extensions),
      );
    },

    inspectAdopted: (query, placement, schema) =>
      inspectForServing(query, schema, (repairs) =>
        servers
          .withClient(addresses.ownerEndpoint(placement), (client) => runRepairs(client, repairs))
          .catch((error: unknown) => {
            log.warn(
              { schema, cause: messageOf(error) },
              'could not mend the adopted schema as its owner',
            );
          }),
      ),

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
