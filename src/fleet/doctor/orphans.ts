import pg from 'pg';
import { isRegistered, type TenantRecord } from '../../tenants/records.ts';
import { readOne, SERVER_IDENTITY, type Read } from './look-at.ts';
import type { Report } from './report.ts';
import { placeName, type Home } from './survey.ts';

/** The names that Leasehold gives to the schema or database of one tenant. */
export const GENERATED_NAME = /^leasehold_[a-z0-9_]{1,32}_[0-9a-f]{12}$/;

const CAUTION =
  'If the registry was restored from a backup, this may be the only copy of a tenant, so dump it first.';

const CATALOG = `
  select ${SERVER_IDENTITY} as identity, current_database() as database, exists (
    select from pg_class c join pg_namespace n on n.oid = relnamespace
    where relname = 'residents' and nspname = 'leasehold_catalog') as present`;

const RESIDENTS = `
  select tenant as key, schema, count(*) over (partition by schema) = 1 as sole,
    (select count(*) = 1 from leasehold_catalog.placements) as alone
  from leasehold_catalog.residents join leasehold_catalog.placements using (schema) where deployment = $1`;

interface Resident {
  key: string;
  schema: string;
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
  readonly #databases = new Set<string>();
  readonly #residents = new Map<string, Resident>();
  readonly #expected = new Set<string>();
  readonly #visited = new Set<string>();

  constructor(deployment: string) {
    this.#deployment = deployment;
  }

  /** Notes the residents of a database and the homes that are in it. False if it has no catalog. */
  async readCatalog(read: Read, server: string, homes: readonly Home[]): Promise<boolean> {
    type Catalog = { identity: string; database: string; present: boolean };
    const { identity, database, present } = await readOne<Catalog>(read, CATALOG);
    const at = (...parts: unknown[]): string => JSON.stringify([identity, database, ...parts]);
    for (const { placement, tenants } of homes) {
      this.#visited.add(placement.id);
      for (const { key } of tenants) this.#expected.add(at(placement.schema, key));
    }
    if (!present || this.#databases.has(at())) return present;
    this.#databases.add(at());
    for (const row of await read<Resident>(RESIDENTS, [this.#deployment])) {
      this.#residents.set(at(row.schema, row.key), { ...row, server, database });
    }
    return true;
  }

  report(tenants: readonly TenantRecord[], unsettled: ReadonlySet<string>, report: Report): void {
    const byKey = new Map(tenants.map((tenant) => [tenant.key, tenant]));
    const placements = tenants.flatMap((tenant) => Object.values(tenant.placements));
    const inUse = new Set(placements.flatMap(({ database, schema }) => [database, schema]));
    const isSpare = (name: string): boolean => GENERATED_NAME.test(name) && !inUse.has(name);
    for (const [at, resident] of this.#residents) {
      const tenant = byKey.get(resident.key);
      if (this.#expected.has(at) || unsettled.has(resident.key)) continue;
      // A placement that was not seen may be this very one, under another name.
      const unseen = Object.values(tenant?.placements ?? {}).some(
        ({ id }) => !this.#visited.has(id),
      );
      if (tenant && (unseen || !isRegistered(tenant))) continue;
      report.find({
        check: 'orphan',
        ...describe(resident, tenant, isSpare),
        tenants: tenant && [tenant.id],
      });
    }
  }
}

function describe(
  { key, schema, sole, alone, server, database }: Resident,
  tenant: TenantRecord | undefined,
  isSpare: (name: string) => boolean,
): { where: string; problem: string; remedy: string; sql: string } {
  const whose = tenant
    ? `tenant ${tenant.id}, which the registry places elsewhere`
    : `a tenant that the registry does not know (key ${key})`;
  const where = placeName(server, database);
  const place = pg.escapeLiteral(schema);
  if (sole && alone && schema === 'public' && isSpare(database)) {
    return {
      where: `server ${server}`,
      problem: `The database ${database} was made for ${whose}.`,
      remedy: `${CAUTION} Then drop it.`,
      sql: `drop database ${pg.escapeIdentifier(database)}`,
    };
  }
  if (sole && isSpare(schema)) {
    return {
      where,
      problem: `The schema ${schema} was made for ${whose}.`,
      remedy: `${CAUTION} Then drop it.`,
      sql: `drop schema if exists ${pg.escapeIdentifier(schema)} cascade; delete from leasehold_catalog.placements where schema = ${place}`,
    };
  }
  // One statement for all tables, so that their order does not matter to foreign keys.
  const removal = `begin perform set_config('leasehold.maintenance', 'on', true);
    execute (select 'with ' || string_agg(format('t%s as (delete from %s where tenant_id = %L)', c.oid, c.oid::regclass, '${key}'), ', ') || ' select'
      from pg_policy join pg_class c on c.oid = polrelid join pg_namespace n on n.oid = relnamespace
      where polname = 'leasehold_tenant' and not relispartition and nspname = ${place});
    delete from leasehold_catalog.residents where tenant = '${key}' and schema = ${place}; end`;
  return {
    where,
    problem: `The schema ${schema} holds the rows of ${whose}.`,
    remedy: `${CAUTION} Then delete those rows, as the owner.`,
    sql: `do $leasehold$ ${removal.replace(/\n +/g, ' ')} $leasehold$`,
  };
}
