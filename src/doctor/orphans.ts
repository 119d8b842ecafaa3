import pg from 'pg';
import type { Settings } from '../config/settings.ts';
import { MAIN_STORE } from '../contexts/model.ts';
import { isRegistered, type TenantRecord } from '../registry/records.ts';
import { scratchName } from '../fleet/archive/with-scratch.ts';
import { GENERATED_NAME } from '../storage/plan-placement.ts';
import { attachCommand, type Whereabouts } from '../fleet/tenants/recovery/attach-command.ts';
import {
  isLive,
  isRestorable,
  isWhole,
  wasReplaced,
  type Residency,
} from '../storage/catalog/residents.ts';
import { readOne, SERVER_IDENTITY, type Read } from './look-at.ts';
import type { Finding, Report } from './report.ts';
import { placeName, type Home } from './survey.ts';

const CAUTION =
  'If the registry was restored from a backup, this may be the only copy of a tenant, so dump it first.';

const CATALOG = `
  select ${SERVER_IDENTITY} as identity, current_database() as database,
    count(*) filter (where relname = 'residents') > 0 as present,
    count(*) filter (where relname = 'resident_details') > 0 as detailed
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where relname in ('residents', 'resident_details') and nspname = 'leasehold_catalog'`;

const DETAILS = `(select to_json(d) from leasehold_catalog.resident_details d where (d.tenant, d.schema) = (r.tenant, r.schema))`;

const residents = (detailed: boolean): string => `
  select tenant as key, schema, state, move, ${detailed ? DETAILS : 'null'} as details, count(*) over (partition by schema) = 1 as sole,
    (select count(*) = 1 from leasehold_catalog.placements) as alone
  from leasehold_catalog.residents r join leasehold_catalog.placements using (schema) where deployment = $1`;

interface Resident extends Residency {
  /** Whether the schema has no other resident. */
  sole: boolean;
  /** Whether the database has no other placement, of any deployment. */
  alone: boolean;
  server: string;
  database: string;
}

/**
 * Compares who lives where by the databases' own catalogs with what the registry says. Only a
 * resident of a placement that this deployment has claimed can be an orphan.
 */
export class Orphans {
  readonly #deployment: string;
  readonly #servers: Settings['servers'];
  readonly #databases = new Set<string>();
  readonly #residents = new Map<string, Resident>();
  readonly #expected = new Set<string>();
  readonly #visited = new Set<string>();

  constructor(deployment: string, servers: Settings['servers']) {
    this.#servers = servers;
    this.#deployment = deployment;
  }

  /** Notes the residents of a database and the homes that are in it. False if it has no catalog. */
  async readCatalog(read: Read, server: string, homes: readonly Home[]): Promise<boolean> {
    type Catalog = { identity: string; database: string; present: boolean; detailed: boolean };
    const { identity, database, present, detailed } = await readOne<Catalog>(read, CATALOG);
    const at = (...parts: unknown[]): string => JSON.stringify([identity, database, ...parts]);
    for (const { placement, tenants } of homes) {
      this.#visited.add(placement.id);
      for (const { key } of tenants) this.#expected.add(at(placement.schema, key));
    }
    if (!present || this.#databases.has(at())) return present;
    this.#databases.add(at());
    for (const row of await read<Resident>(residents(detailed), [this.#deployment])) {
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
      const currentId = isLive(resident) ? resident.details?.id : undefined;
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
          sql: describe(resident, tenant, isSpare).sql,
          tenants: [tenant.id],
        });
        continue;
      }
      // A placement that was not seen may be this very one, under another name.
      const unseen = Object.values(tenant?.placements ?? {}).some(
        ({ id }) => !this.#visited.has(id),
      );
      const servedUnrecorded =
        tenant?.status === 'provisioning' && resident.details && isLive(resident);
      if (tenant && !servedUnrecorded && (unseen || !isRegistered(tenant))) continue;
      const ownId = tenant && (currentId ?? (replaced.has(tenant.key) ? undefined : tenant.id));
      const id = ownId ?? ids.get(resident.key) ?? suggestId(resident, names);
      ids.set(resident.key, id);
      names.add(id.toLowerCase());
      const { where, problem, removal, sql } = describe(resident, tenant, isSpare);
      const command = attachCommand(id, this.#whereabouts(resident));
      const kept = isWhole(resident)
        ? `${keptBecause(resident)} \`${command}\` makes it serve. `
        : '';
      const mending = isLive(resident)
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

  #renamed(id: string, currentId: string, resident: Resident): Finding {
    return {
      check: 'storage',
      where: placeName(resident.server, resident.database),
      problem: `Requests for ${id} get 503: its data has since been restored or attached as ${currentId}.`,
      remedy: 'The registry is older than the data. Give the tenant its current id again.',
      command: attachCommand(currentId, this.#whereabouts(resident)),
      tenants: [id],
    };
  }

  #whereabouts({ key, server, database, schema }: Resident): Whereabouts {
    const configured = Object.hasOwn(this.#servers, server) ? this.#servers[server] : undefined;
    return {
      key,
      schema,
      server: configured ? server : null,
      database: database === configured?.owner.database ? null : database,
    };
  }
}

const isExportScratch = ({ key, schema, database, details }: Resident): boolean =>
  !!details?.unserved && [schema, database].includes(scratchName(key));

const keptBecause = ({ details }: Resident): string =>
  details?.closed === 'replaced'
    ? 'Its tenant was deleted, and another has taken its id or an alias.'
    : 'This copy was closed when its tenant was pointed at another, and may hold writes of its own.';

/** The id that the storage remembers or is named after, unless a tenant has that now. */
function suggestId(
  { key, details, database, schema }: Resident,
  taken: ReadonlySet<string>,
): string {
  const named = GENERATED_NAME.exec(schema)?.[1] ?? GENERATED_NAME.exec(database)?.[1];
  const id = details?.id ?? named;
  return id && details?.closed !== 'replaced' && !taken.has(id.toLowerCase())
    ? id
    : `${id?.slice(0, 100) ?? 'tenant'}-${key.slice(-12)}`;
}

function describe(
  { details, key, schema, sole, alone, server, database }: Resident,
  tenant: TenantRecord | undefined,
  isSpare: (name: string) => boolean,
): { where: string; problem: string; removal: string; sql: string } {
  const whose = tenant
    ? `tenant ${tenant.id}, which the registry ${isRegistered(tenant) ? 'places elsewhere' : 'has as not yet registered'}`
    : `a tenant that the registry does not know (${details?.id ? `id ${details.id}, ` : ''}key ${key})`;
  const store = details?.store ?? MAIN_STORE;
  const part = store === MAIN_STORE ? '' : `, which is private to the module ${store},`;
  const where = placeName(server, database);
  const place = pg.escapeLiteral(schema);
  if (sole && alone && schema === 'public' && isSpare(database)) {
    return {
      where: `server ${server}`,
      problem: `The database ${database}${part} was made for ${whose}.`,
      removal: 'Then drop it.',
      sql: `drop database ${pg.escapeIdentifier(database)}`,
    };
  }
  if (sole && isSpare(schema)) {
    return {
      where,
      problem: `The schema ${schema}${part} was made for ${whose}.`,
      removal: 'Then drop it.',
      sql: `drop schema if exists ${pg.escapeIdentifier(schema)} cascade; delete from leasehold_catalog.placements where schema = ${place}`,
    };
  }
  // One statement for all tables, so that their order does not matter to foreign keys.
  const block = `begin perform set_config('leasehold.maintenance', 'on', true);
    execute (select 'with ' || string_agg(format('t%s as (delete from %s where tenant_id = %L)', c.oid, c.oid::regclass, '${key}'), ', ') || ' select'
      from pg_policy join pg_class c on c.oid = polrelid join pg_namespace n on n.oid = relnamespace
      where polname = 'leasehold_tenant' and not relispartition and nspname = ${place});
    delete from leasehold_catalog.residents where tenant = '${key}' and schema = ${place}; end`;
  return {
    where,
    problem: `The schema ${schema}${part} holds the rows of ${whose}.`,
    removal: 'Then delete those rows, as the owner.',
    sql: `do $leasehold$ ${block.replace(/\n +/g, ' ')} $leasehold$`,
  };
}
