import { didYouMean } from '../../config/validate/did-you-mean.ts';
import { counted } from '../../doctor/report.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Relation } from '../../storage/adopt/read-relations.ts';
import { isDecided } from './guess.ts';
import { guessTables } from './guess-tables.ts';
import { isMigrationTable, isTenantLike } from './known-tables.ts';
import { keysTo } from './table-keys.ts';
import { tenancyOf, type Tenancy } from './tenancy.ts';

/** A guessed tenants table must cover at least this share of the other tables. */
const MIN_COVERED_SHARE = 0.2;
const CANDIDATES_SHOWN = 5;

export interface ChosenTenancy extends Tenancy {
  schema: string;
  /** Why this is the tenants table. */
  reason: string;
  /** Every table and view that the map could list. That leaves out the tenants table. */
  listed: Relation[];
}

interface Candidate {
  tenancy: Tenancy;
  /** How many tables get a `column` or a `parent` entry. */
  covered: number;
}

/**
 * Finds the tenants table among the result of `readRelations`: the named one, or else the table
 * with a tenant-like name that covers the most tables.
 *
 * @throws {LeaseholdError} If the schema has no tables, or none of them is convincing.
 */
export function chooseTenancy(
  relations: readonly Relation[],
  schema: string,
  named?: string,
): ChosenTenancy {
  const own = relations.filter(
    (each) =>
      each.schema === schema && each.parents.length === 0 && !each.name.startsWith('leasehold_'),
  );
  const tables = own.filter(({ kind, name }) => kind === 'table' && !isMigrationTable(name));
  if (tables.length === 0) {
    throw refusal(
      `The schema ${schema} has no tables to adopt. Check the database in the server's url, or name another schema with --schema.`,
    );
  }
  const chosen = named === undefined ? guessTenants(tables) : namedTenants(tables, schema, named);
  return { ...chosen, schema, listed: own.filter((each) => each !== chosen.tenants) };
}

function namedTenants(
  tables: Relation[],
  schema: string,
  named: string,
): Tenancy & { reason: string } {
  const table = tables.find(({ name }) => name === named);
  if (!table) {
    const names = tables.map(({ name }) => name);
    const meant = didYouMean(named, names);
    const hint = meant ? `Did you mean ${meant}?` : 'It cannot be a view or a partition.';
    throw refusal(`The schema ${schema} has no table ${named} that could list tenants. ${hint}`);
  }
  const tenancy = tenancyOf(table, tables);
  if (!tenancy) {
    throw refusal(
      `The table ${named} has no column that identifies a tenant. It needs a primary key of one column, or a column that foreign keys point at.`,
    );
  }
  return { ...tenancy, reason: 'It was named with --tenants-table.' };
}

function guessTenants(tables: Relation[]): Tenancy & { reason: string } {
  const tenantLike = tables.filter(({ name }) => isTenantLike(name));
  const [best, second] = rank(tenantLike, tables);
  const others = tables.length - 1;
  if (best && best.covered > (second?.covered ?? 0) && best.covered / others >= MIN_COVERED_SHARE) {
    const next = second?.covered ? ` The next best is ${describe(second)}.` : '';
    const reason = `Its name suggests tenants, and ${best.covered} of the ${counted(others, 'other table')} lead to it by a column or by required keys.${next}`;
    return { ...best.tenancy, reason };
  }

  const inbound = (target: Relation): number =>
    tables.filter((table) => keysTo(table, target).length > 0).length;
  const popular = tables
    .map((table) => ({ table, count: inbound(table) }))
    .filter(({ count }) => count > 0)
    .sort((a, b) => b.count - a.count)
    .slice(0, CANDIDATES_SHOWN)
    .map(({ table }) => table);
  const shown = rank([...new Set([...tenantLike, ...popular])], tables).slice(0, CANDIDATES_SHOWN);
  const list = shown.length > 0 ? ` Candidates: ${shown.map(describe).join('; ')}.` : '';
  throw refusal(
    `It is not clear which table has one row for each tenant. Name it with --tenants-table.${list}`,
  );
}

function rank(candidates: Relation[], tables: Relation[]): Candidate[] {
  return candidates
    .flatMap((table) => tenancyOf(table, tables) ?? [])
    .map((tenancy) => ({ tenancy, covered: coverageOf(tenancy) }))
    .sort((a, b) => b.covered - a.covered);
}

/** Goes by the schema alone, and so takes every nullable tenant column as filled. */
function coverageOf(tenancy: Tenancy): number {
  const decided = [...guessTables(tenancy, () => 'none').values()].filter(isDecided);
  return decided.filter(({ entry }) => typeof entry === 'object' && !('through' in entry)).length;
}

const describe = ({ tenancy, covered }: Candidate): string =>
  `${tenancy.tenants.name}, which covers ${counted(covered, 'table')}`;

const refusal = (message: string): LeaseholdError => new LeaseholdError('CONFIG_INVALID', message);
