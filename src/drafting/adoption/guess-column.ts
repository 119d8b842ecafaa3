import type { Column, Relation } from '../../storage/adopt/read-relations.ts';
import type { Guess, NullRows } from './guess.ts';
import { mayHoldKey, pointsAtTenants, type Tenancy } from './tenancy.ts';
import { plainName } from '../../storage/adopt/words.ts';

/** The columns with the usual name, or else the required ones with a foreign key to the tenants. */
export function tenantColumnsOf(tenancy: Tenancy, table: Relation): Column[] {
  const fitting = table.columns.filter((column) => mayHoldKey(tenancy, table, column));
  const usual = fitting.filter(({ name }) => plainName(name) === tenancy.usualName);
  if (usual.length > 0) return usual;
  return fitting.filter((column) => column.required && pointsAtTenants(tenancy, table, column));
}

/** Guesses a `{ column }` entry. Undefined if the table has no column that could be the tenant's. */
export function guessColumn(
  tenancy: Tenancy,
  table: Relation,
  nullRows: NullRows,
): Guess | undefined {
  const columns = tenantColumnsOf(tenancy, table);
  const [column] = columns;
  if (!column) return undefined;
  const key = `${tenancy.tenants.name}.${tenancy.key.name}`;
  if (columns.length > 1) {
    const names = columns.map(({ name }) => name);
    return {
      likely: names.map((name) => ({ column: name })),
      reason: `Several columns point at ${key}: ${names.join(', ')}. Choose the one that names the owner.`,
    };
  }

  const entry = { column: column.name };
  const otherType =
    column.type === tenancy.key.type ? '' : ` Its type is ${column.type}, not ${tenancy.key.type}.`;
  const evidence = pointsAtTenants(tenancy, table, column)
    ? `${column.name} has a foreign key to ${key}.`
    : `${column.name} has no foreign key, but has the usual name of a tenant column.${otherType}`;
  if (column.required) return { entry, reason: evidence };
  if (nullRows === 'none')
    return { entry, reason: `${evidence} It allows null, but no row has null there now.` };
  const problem =
    nullRows === 'some'
      ? `Some rows have null in ${column.name}.`
      : `${column.name} allows null, and the search for such rows failed or took too long.`;
  return {
    likely: [{ ...entry, nulls: 'shared' }, entry],
    reason: `${problem} With nulls: 'shared' every tenant reads them, and without it none does.`,
  };
}
