import { keepsKeysApart } from '../../storage/adopt/key-types.ts';
import {
  columnOf,
  primaryKeyOf,
  type Column,
  type Relation,
} from '../../storage/adopt/read-relations.ts';
import { nounOf, plainName, pointerNames } from '../../storage/adopt/words.ts';
import { keysOn, keysTo } from './table-keys.ts';

/** A tenants table, and how the other tables of its schema refer to it. */
export interface Tenancy {
  tenants: Relation;
  key: Column;
  /** The other tables that may hold tenants' rows. */
  tables: Relation[];
  /** The `plainName` that the schema's tenant columns usually have, if there is one. */
  usualName: string | undefined;
}

const GENERIC_NAME = 'tenantid';

/** Describes the schema with `tenants` as its tenants table. Undefined if that table has no key. */
export function tenancyOf(tenants: Relation, all: readonly Relation[]): Tenancy | undefined {
  const tables = all.filter((table) => table !== tenants);
  const key = tenantKeyOf(tenants, tables);
  if (!key) return undefined;
  const tenancy = { tenants, key, tables, usualName: undefined };
  return { ...tenancy, usualName: usualNameOf(tenancy) };
}

/** Whether the column has a foreign key of its own to the tenants' key. */
export const pointsAtTenants = (tenancy: Tenancy, table: Relation, column: Column): boolean =>
  keysOn(table, column.name).some(
    ({ target, targetColumns }) =>
      target === tenancy.tenants.oid && targetColumns[0] === tenancy.key.name,
  );

/** Whether the column's type fits the tenants' key, and nothing shows that it holds another value. */
export function mayHoldKey(tenancy: Tenancy, table: Relation, column: Column): boolean {
  if (!keepsKeysApart(tenancy.key, column)) return false;
  if (pointsAtTenants(tenancy, table, column)) return true;
  return keysOn(table, column.name).length === 0;
}

/** The column that most foreign keys point at, or else the primary key if it is one column. */
function tenantKeyOf(tenants: Relation, tables: readonly Relation[]): Column | undefined {
  const pointedAt = tables
    .flatMap((table) => keysTo(table, tenants))
    .flatMap(({ targetColumns }) => (targetColumns.length === 1 ? targetColumns : []));
  const primaryKey = primaryKeyOf(tenants) ?? [];
  const names = primaryKey.length === 1 ? [...primaryKey, ...pointedAt] : pointedAt;
  const name = mostFrequent([...new Set(names)], pointedAt);
  return name === undefined ? undefined : columnOf(tenants, name);
}

function usualNameOf(tenancy: Tenancy): string | undefined {
  const columns = tenancy.tables.flatMap((table) =>
    table.columns.map((column) => ({
      name: plainName(column.name),
      fits: mayHoldKey(tenancy, table, column),
      proven: column.required && pointsAtTenants(tenancy, table, column),
    })),
  );
  // A name such as `owner_id` says nothing by itself, so most of its columns must have a foreign key.
  const byKeys = [...Map.groupBy(columns, ({ name }) => name)].flatMap(([name, alike]) => {
    const proven = alike.filter((column) => column.proven).length;
    return name !== 'id' && proven > 1 && proven > alike.length / 2 ? [name] : [];
  });
  const used = columns.filter(({ fits }) => fits).map(({ name }) => name);
  const candidates = [...conventionalNames(tenancy), ...byKeys];
  return mostFrequent(
    candidates.filter((name) => used.includes(name)),
    used,
  );
}

function conventionalNames({ tenants, key, tables }: Tenancy): string[] {
  const names = pointerNames(tenants.name, key.name);
  if (/^organi[sz]ation$/.test(nounOf(tenants.name))) names.push('orgid');
  // `tenant_id` means another table if one is named for it, or if this table has the column too.
  const meansAnother =
    tables.some(({ name }) => nounOf(name) === 'tenant') ||
    tenants.columns.some((column) => column !== key && plainName(column.name) === GENERIC_NAME);
  return meansAnother ? names : [...names, GENERIC_NAME];
}

/** The candidate that occurs most often. In a tie, the first one. */
function mostFrequent(candidates: string[], occurrences: string[]): string | undefined {
  const countOf = (name: string): number => occurrences.filter((each) => each === name).length;
  return candidates.toSorted((a, b) => countOf(b) - countOf(a))[0];
}
