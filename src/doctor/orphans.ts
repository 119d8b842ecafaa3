import type { Settings } from '../config/settings.ts';
import { MAIN_STORE } from '../contexts/model.ts';
import { attachCommand, type CopyLocation } from '../fleet/tenants/recovery/attach-command.ts';
import type { Query } from '../postgres/query.ts';
import { isRegistered, type TenantRecord } from '../registry/records.ts';
import { inspectCatalog, listResidents } from '../storage/catalog/inspect-catalog.ts';
import {
  isServingCopy,
  isRestorable,
  isCompleteCopy,
  wasReplaced,
} from '../storage/catalog/resident-record.ts';
import { GENERATED_NAME, scratchName } from '../storage/generated-names.ts';
import { describeOrphan, keptBecause, suggestId, type FoundResident } from './describe-orphan.ts';
import type { Finding, Report } from './report.ts';
import { placeName, type Home } from './survey.ts';

const CAUTION =
  'If the registry was restored from a backup, this may be the only copy of a tenant, so dump it first.';

/**
 * Compares who lives where by the databases' own catalogs with what the registry says. Only a
 * resident of a placement that this deployment has claimed can be an orphan.
 */
export class Orphans {
  readonly #deployment: string;
  readonly #servers: Settings['servers'];
  readonly #databases = new Set<string>();
  readonly #residents = new Map<string, FoundResident>();
  readonly #expected = new Set<string>();
  readonly #visited = new Set<string>();

  constructor(deployment: string, servers: Settings['servers']) {
    this.#servers = servers;
    this.#deployment = deployment;
  }

  /** Notes the residents of a database and the homes that are in it. False if it has no catalog. */
  async readCatalog(read: Query, server: string, homes: readonly Home[]): Promise<boolean> {
    const catalog = await inspectCatalog(read);
    const { identity, database, present } = catalog;
    const at = (...parts: unknown[]): string => JSON.stringify([identity, database, ...parts]);
    for (const { placement, tenants } of homes) {
      this.#visited.add(placement.id);
      for (const { key } of tenants) this.#expected.add(at(placement.schema, key));
    }
    if (!present || this.#databases.has(at())) return present;
    this.#databases.add(at());
    for (const row of await listResidents(read, catalog, this.#deployment)) {
      this.#residents.set(at(row.schema, row.key), { ...row, server, database });
    }
    return true;
  }

  report(tenants: readonly TenantRecord[], unsettled: ReadonlySet<string>, report: Report): void {
    const byKey = new Map(tenants.map((tenant) => [tenant.key, tenant]));
    const placements = tenants.flatMap((tenant) => Object.values(tenant.placements));
    const inUse = new Set(placements.flatMap(({ database, schema }) => [database, schema]));
    const isSpare = (name: string): boolean => GENERATED_NAME.test(name) && !inUse.has(name);
    // Attaching another tenant takes the names of these away.
    const replaced = new Set<string>();
    for (const resident of this.#residents.values()) {
      const tenant = byKey.get(resident.key);
      if (tenant && isRestorable(resident) && wasReplaced(resident, tenant.id))
        replaced.add(tenant.key);
    }
    const names = new Set(
      tenants
        .filter(({ key, status }) => status !== 'deleted' && !replaced.has(key))
        .flatMap(({ id, aliases }) => [id, ...aliases])
        .map((name) => name.toLowerCase()),
    );
    const ids = new Map<string, string>();
    for (const [at, resident] of this.#residents) {
      const tenant = byKey.get(resident.key);
      if (unsettled.has(resident.key)) continue;
      const currentId = isServingCopy(resident) ? resident.details?.id : undefined;
      if (this.#expected.has(at)) {
        if (
          tenant &&
          currentId &&
          currentId !== tenant.id &&
          resident.details?.store === MAIN_STORE
        )
          report.find(this.#renamed(tenant.id, currentId, resident));
        continue;
      }
      if (tenant && isRegistered(tenant) && isExportScratch(resident)) {
        report.note({
          check: 'orphan',
          where: placeName(resident.server, resident.database),
          problem: `${scratchName(resident.key)} holds the temporary tables of an export.`,
          remedy: 'Nothing, if the export is still running. If it was killed, drop the tables.',
          sql: describeOrphan(resident, tenant, isSpare).sql,
          tenants: [tenant.id],
        });
        continue;
      }
      // A placement that was not seen may be this very one, under another name.
      const unseen = Object.values(tenant?.placements ?? {}).some(
        ({ id }) => !this.#visited.has(id),
      );
      const servedUnrecorded =
        tenant?.status === 'provisioning' && resident.details && isServingCopy(resident);
      if (tenant && !servedUnrecorded && (unseen || !isRegistered(tenant))) continue;
      const ownId = tenant && (currentId ?? (replaced.has(tenant.key) ? undefined : tenant.id));
      const id = ownId ?? ids.get(resident.key) ?? suggestId(resident, names);
      ids.set(resident.key, id);
      names.add(id.toLowerCase());
      const { where, problem, removal, sql } = describeOrphan(resident, tenant, isSpare);
      const command = attachCommand(id, this.#whereabouts(resident));
      const kept = isCompleteCopy(resident)
        ? `${keptBecause(resident)} \`${command}\` makes it serve. `
        : '';
      const mending = isServingCopy(resident)
        ? {
            remedy:
              'If the registry was restored from a backup, this may be the only copy of the tenant. Make it serve from here.',
            command,
          }
        : { remedy: `${kept}${CAUTION} ${removal}` };
      report.find({
        check: 'orphan',
        where,
        problem,
        ...mending,
        ...(!servedUnrecorded && { sql }),
        tenants: tenant && [tenant.id],
      });
    }
  }

  /** Counts the placements in a database that does not exist as seen. */
  noteMissing(homes: readonly Home[]): void {
    for (const { placement } of homes) this.#visited.add(placement.id);
  }

  #renamed(id: string, currentId: string, resident: FoundResident): Finding {
    return {
      check: 'storage',
      where: placeName(resident.server, resident.database),
      problem: `Requests for ${id} get 503: its data has since been restored or attached as ${currentId}.`,
      remedy: 'The registry is older than the data. Give the tenant its current id again.',
      command: attachCommand(currentId, this.#whereabouts(resident)),
      tenants: [id],
    };
  }

  #whereabouts({ key, server, database, schema }: FoundResident): CopyLocation {
    const configured = Object.hasOwn(this.#servers, server) ? this.#servers[server] : undefined;
    return {
      key,
      schema,
      server: configured ? server : null,
      database: database === configured?.owner.database ? null : database,
    };
  }
}

const isExportScratch = ({ key, schema, database, details }: FoundResident): boolean =>
  !!details?.unserved && [schema, database].includes(scratchName(key));
