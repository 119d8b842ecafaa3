import { queryOne, type Query } from '../../postgres/query.ts';
import { SERVER_IDENTITY } from '../../postgres/server-identity.ts';
import type { ResidentRecord } from './resident-record.ts';

/*
 * Reads a database's catalog for `leasehold doctor`. The doctor must not upgrade a catalog, so
 * these queries also work on older formats.
 */

const CATALOG = `
  select ${SERVER_IDENTITY} as identity, current_database() as database,
    count(*) filter (where relname = 'residents') > 0 as present,
    count(*) filter (where relname = 'resident_details') > 0 as detailed
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where relname in ('residents', 'resident_details') and nspname = 'leasehold_catalog'`;

const DETAILS = `(select to_json(d) from leasehold_catalog.resident_details d where (d.tenant, d.schema) = (r.tenant, r.schema))`;

const residentsQuery = (detailed: boolean): string => `
  select tenant as key, schema, state, move, ${detailed ? DETAILS : 'null'} as details, count(*) over (partition by schema) = 1 as sole,
    (select count(*) = 1 from leasehold_catalog.placements) as alone
  from leasehold_catalog.residents r join leasehold_catalog.placements using (schema) where deployment = $1`;

const CONTENT = `
  select array(select module || '/' || name from leasehold_catalog.migrations where schema = $1) as migrations,
    array(select tenant::text from leasehold_catalog.residents where schema = $1 and state = 'active') as active,
    array(select tenant::text from leasehold_catalog.residents where schema = $1 and state = 'fenced') as fenced`;

export interface CatalogFacts {
  /** Identifies the running server. */
  identity: string;
  database: string;
  /** Whether the database has a catalog. */
  present: boolean;
  /** Whether that catalog has `resident_details`, which format 1 lacks. */
  detailed: boolean;
}

export interface ListedResident extends ResidentRecord {
  /** Whether the schema has no other resident. */
  sole: boolean;
  /** Whether the database has no other placement, of any deployment. */
  alone: boolean;
}

export interface PlacementContent {
  /** Each as `module/name`. */
  migrations: string[];
  /** The keys of the residents, by state. */
  active: string[];
  fenced: string[];
}

export const inspectCatalog = (query: Query): Promise<CatalogFacts> => queryOne(query, CATALOG);

/** The residents of all of a deployment's placements in the database. */
export function listResidents(
  query: Query,
  { detailed }: CatalogFacts,
  deployment: string,
): Promise<ListedResident[]> {
  return query(residentsQuery(detailed), [deployment]);
}

export const inspectPlacement = (query: Query, schema: string | null): Promise<PlacementContent> =>
  queryOne(query, CONTENT, [schema]);
