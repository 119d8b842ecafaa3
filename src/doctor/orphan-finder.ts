import type { Address } from '../config/settings.ts';
import { MAIN_STORE } from '../contexts/model.ts';
import { attachCommand } from '../fleet/tenants/recovery/attach-command.ts';
import type { Query } from '../postgres/query.ts';
import { isRegistered, type TenantRecord } from '../registry/records.ts';
import { inspectCatalog, listResidents } from '../storage/catalog/inspect-catalog.ts';
import { isServingCopy } from '../storage/catalog/resident-record.ts';
import { GENERATED_NAME, scratchName } from '../storage/generated-names.ts';
import { AttachIds } from './attach-ids.ts';
import { CatalogSource } from './catalog-source.ts';
import { servedWhileUnregistered, servingId, type FoundResident } from './found-resident.ts';
import {
  exportScratchNote,
  orphanFinding,
  sameStorageNote,
  type IsDroppable,
} from './orphan-finding.ts';
import type { FindingInput, Report } from './report.ts';
import { describeDatabase, type InspectedPlacement } from './inventory.ts';
import type { ConnectServices } from './with-read-only-connection.ts';

/**
 * Finds orphans: residents that a database's catalog lists, but that the registry does not place
 * there. Placements that belong to another deployment are ignored.
 */
export class OrphanFinder {
  readonly #deployment: string;
  readonly #services: ConnectServices;
  /** The same database may be reached by several addresses, but its residents are listed once. */
  readonly #listedDatabases = new Set<string>();
  /** By location, which identifies the server, the database, the schema and the tenant's key. */
  readonly #residents = new Map<string, FoundResident>();
  /** The locations where the registry places its tenants. */
  readonly #expectedLocations = new Set<string>();
  readonly #checkedPlacements = new Set<string>();

  constructor(deployment: string, services: ConnectServices) {
    this.#services = services;
    this.#deployment = deployment;
  }

  /**
   * Records a database's residents, and the `placements` that the registry expects there. Returns
   * whether the database has a catalog.
   */
  async readCatalog(
    query: Query,
    { server, address }: { server: string; address: Address },
    placements: readonly InspectedPlacement[],
  ): Promise<boolean> {
    const catalog = await inspectCatalog(query);
    const { identity, database, present } = catalog;
    const locationOf = (...parts: unknown[]): string =>
      JSON.stringify([identity, database, ...parts]);
    for (const { placement, tenants } of placements) {
      this.#checkedPlacements.add(placement.id);
      for (const { key } of tenants) this.#expectedLocations.add(locationOf(placement.schema, key));
    }
    if (!present || this.#listedDatabases.has(locationOf())) return present;
    this.#listedDatabases.add(locationOf());
    const source = new CatalogSource(address, identity);
    for (const row of await listResidents(query, catalog, this.#deployment)) {
      this.#residents.set(locationOf(row.schema, row.key), { ...row, server, database, source });
    }
    return true;
  }

  /** Records that the placements' database does not exist. They count as checked. */
  markDatabaseMissing(placements: readonly InspectedPlacement[]): void {
    for (const { placement } of placements) this.#checkedPlacements.add(placement.id);
  }

  /**
   * Compares the residents with the registry's tenants. Call it after all catalogs have been read.
   */
  async report(
    tenants: readonly TenantRecord[],
    changingKeys: ReadonlySet<string>,
    report: Report,
  ): Promise<void> {
    const tenantsByKey = new Map(tenants.map((tenant) => [tenant.key, tenant]));
    const isDroppable = droppableNameTest(tenants);
    const attachIds = new AttachIds(tenantsByKey, this.#residents.values());
    const ownByKey = this.#ownCopiesByKey();
    for (const [location, resident] of this.#residents) {
      if (changingKeys.has(resident.key)) continue;
      const tenant = tenantsByKey.get(resident.key);
      const own = ownByKey.get(resident.key) ?? [];
      if (this.#expectedLocations.has(location)) {
        if (tenant) this.#checkId(resident, tenant, report);
        continue;
      }
      const note =
        tenant && isRegistered(tenant) && isExportScratch(resident)
          ? exportScratchNote(resident, tenant, isDroppable)
          : await this.#noteIfSameStorage(resident, own, tenant);
      if (note) {
        report.addNote(note);
      } else if (this.#isOrphan(resident, tenant)) {
        const command = this.#attachCommand(attachIds.choose(resident, tenant), resident);
        const mayBeLive = mayBeOnlyCopy(resident, tenant, own);
        report.addFinding(orphanFinding(resident, tenant, { command, isDroppable, mayBeLive }));
      }
    }
  }

  /** Reports a tenant that is where the registry says, but whose storage knows it by another id. */
  #checkId(resident: FoundResident, tenant: TenantRecord, report: Report): void {
    const currentId = servingId(resident);
    if (!currentId || currentId === tenant.id || resident.details?.store !== MAIN_STORE) return;
    report.addFinding({
      check: 'storage',
      where: describeDatabase(resident.server, resident.database),
      problem: `Requests for ${tenant.id} get 503: its data has since been restored or attached as ${currentId}.`,
      remedy:
        'The registry was restored from an older backup. Attach the tenant under its ' +
        'current id.',
      command: this.#attachCommand(currentId, resident),
      tenants: [tenant.id],
    });
  }

  /** The residents that are where the registry says, by their tenant's key. */
  #ownCopiesByKey(): Map<string, FoundResident[]> {
    const own = [...this.#expectedLocations].flatMap((at) => this.#residents.get(at) ?? []);
    return Map.groupBy(own, ({ key }) => key);
  }

  /**
   * A standby, an old primary and a restarted server all show a tenant's `own` storage a second time,
   * under the same names. So that is a separate copy only if both servers are still primaries.
   */
  async #noteIfSameStorage(
    resident: FoundResident,
    own: readonly FoundResident[],
    tenant: TenantRecord | undefined,
  ): Promise<FindingInput | undefined> {
    const { database, schema } = resident;
    const sameNamed = own.find((copy) => copy.database === database && copy.schema === schema);
    if (!tenant || !sameNamed) return undefined;
    for (const { source, server } of [sameNamed, resident]) {
      if (!(await source.isStillPrimary(this.#services)))
        return sameStorageNote(resident, sameNamed, server, tenant);
    }
    return undefined;
  }

  /** Whether a resident is an orphan, given that the registry does not expect it where it is. */
  #isOrphan(resident: FoundResident, tenant: TenantRecord | undefined): boolean {
    if (!tenant || servedWhileUnregistered(resident, tenant)) return true;
    // `checkLeftovers` reports the storage of deleted tenants and of unfinished registrations.
    if (!isRegistered(tenant)) return false;
    // A placement that could not be checked may be this same storage, reached by another address.
    return Object.values(tenant.placements).every(({ id }) => this.#checkedPlacements.has(id));
  }

  #attachCommand(id: string, { key, server, database, schema }: FoundResident): string {
    const { servers } = this.#services.settings;
    const configured = Object.hasOwn(servers, server) ? servers[server] : undefined;
    return attachCommand(id, {
      key,
      schema,
      server: configured ? server : null,
      database: database === configured?.owner.database ? null : database,
    });
  }
}

/** Whether the resident is serving, while the registry has no complete storage for its tenant. */
function mayBeOnlyCopy(
  resident: FoundResident,
  tenant: TenantRecord | undefined,
  own: readonly FoundResident[],
): boolean {
  if (!tenant || !isRegistered(tenant)) return servedWhileUnregistered(resident, tenant);
  const managed = Object.values(tenant.placements).filter(({ managed }) => managed);
  return isServingCopy(resident) && own.filter(isServingCopy).length < managed.length;
}

/**
 * A schema or database may be dropped only if Leasehold generated its name and no tenant uses it.
 */
function droppableNameTest(tenants: readonly TenantRecord[]): IsDroppable {
  const placements = tenants.flatMap((tenant) => Object.values(tenant.placements));
  const inUse = new Set(placements.flatMap(({ database, schema }) => [database, schema]));
  return (name) => GENERATED_NAME.test(name) && !inUse.has(name);
}

const isExportScratch = ({ key, schema, database, details }: FoundResident): boolean =>
  !!details?.unserved && [schema, database].includes(scratchName(key));
