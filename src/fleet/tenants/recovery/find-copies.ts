import { MAIN_STORE } from '../../../contexts/model.ts';
import { isMissingDatabase } from '../../../postgres/database-errors.ts';
import type { OwnerSession } from '../../../postgres/owner-session.ts';
import type { Placement } from '../../../registry/records.ts';
import { copiesIn, type TenantCopy, type CopyFilter } from '../../../storage/catalog/copies-in.ts';
import {
  commonDatabasePrefix,
  generatedPrefix,
  OWN_PREFIX,
} from '../../../storage/generated-names.ts';
import { planPlacement } from '../../../storage/plan-placement.ts';
import type { FleetServices } from '../../services.ts';
import type { SearchGap } from './search-gaps.ts';

export interface SearchScope {
  /** By default, all that are configured. */
  servers?: readonly string[] | undefined;
  /** Looks only in the databases that Leasehold would have named for that id, and in the common ones. */
  namedFor?: string | undefined;
  /**
   * For the main store of a tenant that the registry lacks. It skips the common databases and those of
   * known tenants, and adds the databases that were given to a tenant by name.
   */
  lost?: boolean | undefined;
}

export interface SearchResult {
  copies: TenantCopy[];
  unsearched: SearchGap[];
}

/** Each costs a connection in every registration, so beyond this many none is searched. */
const MAX_NAMED_DATABASES = 20;

/** With the login `$3`, also those where it was granted something. `pg_shdepend` shows that from outside. */
const DATABASES = `
  select datname from pg_database d
  where datname <> current_database() and datallowconn and not datistemplate and pg_has_role(datdba, 'usage')
    and case when starts_with(datname, $1) or starts_with(datname, $2) then true
      when $3::name is null or starts_with(datname, '${OWN_PREFIX}') then false
      else exists (
        select from (select refobjid from pg_shdepend where dbid = d.oid offset 0) s
        where refobjid = (select oid from pg_roles where rolname = $3) offset 0) end`;

/** Searches servers for tenants' data, whatever the registry says about it. */
export async function findCopies(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  wanted: CopyFilter,
  scope: SearchScope = {},
): Promise<SearchResult> {
  const copies = new Map<string, TenantCopy>();
  const unsearched: SearchGap[] = [];
  const searchDatabase = async (
    at: Placement,
    work: (client: OwnerSession) => Promise<void>,
  ): Promise<void> => {
    try {
      await services.owner.withDatabase(at, work);
    } catch (error) {
      services.owner.signal?.throwIfAborted();
      const droppedMeanwhile = at.database !== null && isMissingDatabase(error);
      if (!droppedMeanwhile)
        unsearched.push({ server: at.server ?? '', database: at.database, cause: error });
    }
  };
  const collect = async (client: OwnerSession, at: Placement): Promise<void> => {
    for (const copy of await copiesIn(services, client, at, wanted))
      if (!copies.has(copy.identity + copy.key)) copies.set(copy.identity + copy.key, copy);
  };
  const { lost } = scope;
  const commonPrefix = lost ? null : commonDatabasePrefix(services.registry.deployment.id);
  const tenantPrefix = scope.namedFor === undefined ? '' : generatedPrefix(scope.namedFor);
  for (const server of scope.servers ?? services.owner.addresses.serverNames) {
    const serverDatabase = planPlacement(services.owner.addresses, '', MAIN_STORE, { server });
    let databases: string[] = [];
    await searchDatabase(serverDatabase, async (client) => {
      const login = lost ? services.owner.addresses.login(serverDatabase).user : null;
      const { rows } = await client.query<{ datname: string }>(DATABASES, [
        commonPrefix,
        tenantPrefix,
        login,
      ]);
      databases = rows.map(({ datname }) => datname);
      await collect(client, serverDatabase);
    });
    const others = await services.registry.placements.databasesOfOthers(
      server,
      databases,
      lost ? {} : wanted,
    );
    databases = databases.filter((name) => !others.has(name));
    const generated = databases.filter((name) => name.startsWith(OWN_PREFIX));
    if (lost && databases.length - generated.length > MAX_NAMED_DATABASES) databases = generated;
    for (const database of databases) {
      const at = { ...serverDatabase, database };
      await searchDatabase(at, (client) => collect(client, at));
    }
  }
  return { copies: [...copies.values()], unsearched };
}
