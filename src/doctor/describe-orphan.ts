import pg from 'pg';
import { MAIN_STORE } from '../contexts/model.ts';
import { isRegistered, type TenantRecord } from '../registry/records.ts';
import type { ListedResident } from '../storage/catalog/inspect-catalog.ts';
import { dropPlacementSql, removeResidentSql } from '../storage/catalog/repair-sql.ts';
import { GENERATED_NAME } from '../storage/generated-names.ts';
import { placeName } from './survey.ts';

export interface FoundResident extends ListedResident {
  server: string;
  database: string;
}

export const keptBecause = ({ details }: FoundResident): string =>
  details?.closed === 'replaced'
    ? 'Its tenant was deleted, and another has taken its id or an alias.'
    : 'This copy was closed when its tenant was pointed at another, and may hold writes of its own.';

/** The id that the storage remembers or is named after, unless a tenant has that now. */
export function suggestId(
  { key, details, database, schema }: FoundResident,
  taken: ReadonlySet<string>,
): string {
  const named = GENERATED_NAME.exec(schema)?.[1] ?? GENERATED_NAME.exec(database)?.[1];
  const id = details?.id ?? named;
  return id && details?.closed !== 'replaced' && !taken.has(id.toLowerCase())
    ? id
    : `${id?.slice(0, 100) ?? 'tenant'}-${key.slice(-12)}`;
}

export function describeOrphan(
  { details, key, schema, sole, alone, server, database }: FoundResident,
  tenant: TenantRecord | undefined,
  isSpare: (name: string) => boolean,
): { where: string; problem: string; removal: string; sql: string } {
  const whose = tenant
    ? `tenant ${tenant.id}, which the registry ${isRegistered(tenant) ? 'places elsewhere' : 'has as not yet registered'}`
    : `a tenant that the registry does not know (${details?.id ? `id ${details.id}, ` : ''}key ${key})`;
  const store = details?.store ?? MAIN_STORE;
  const part = store === MAIN_STORE ? '' : `, which is private to the module ${store},`;
  const where = placeName(server, database);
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
      sql: dropPlacementSql(schema),
    };
  }
  return {
    where,
    problem: `The schema ${schema}${part} holds the rows of ${whose}.`,
    removal: 'Then delete those rows, as the owner.',
    sql: removeResidentSql(schema, key),
  };
}
