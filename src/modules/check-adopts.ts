import { isRecord } from '../config/validate/is-record.ts';
import { entryOf, linkedTableOf, schemaOf, tenantColumnOf, type Adopts } from './adopts.ts';
import { FLAG, isText, listOf, shapeFaults, TEXT, type Rule } from './shape-faults.ts';

/** Each table of a chain adds a subquery to every statement on the last one. */
const MAX_CHAIN = 16;

const OBJECT: Rule = ['an object', isRecord];
const COLUMNS: Rule = [
  'the name of a column, or a list of them',
  (value) => [value].flat().length > 0 && [value].flat().every(isText),
];

const ADOPTS_RULES: Record<keyof Adopts, Rule> = {
  schema: TEXT,
  server: TEXT,
  tenants: ['an object with a table and a key', isRecord],
  tables: OBJECT,
  search: listOf('table names', isText),
};

/** By the key that tells the kinds of entry apart. */
const ENTRY_RULES: Record<string, Record<string, Rule>> = {
  column: { column: TEXT, nulls: ["'shared'", (value) => value === 'shared'] },
  parent: { parent: TEXT, columns: COLUMNS },
  through: { through: TEXT, columns: COLUMNS, write: FLAG },
};

const within = (path: string, faults: string[]): string[] =>
  faults.map((fault) => `in ${path}, ${fault}`);

/** Returns a sentence for each mistake in a module's `adopts` that shows without a database. */
export function adoptsFaults(adopts: Adopts): string[] {
  const outer = within('adopts', shapeFaults(adopts, ADOPTS_RULES, ['tenants', 'tables']));
  if (outer.length > 0) return outer;
  const tenantsRules = { table: TEXT, key: TEXT };
  const shapes = [
    ...within('adopts.tenants', shapeFaults(adopts.tenants, tenantsRules, ['table', 'key'])),
    ...Object.entries(adopts.tables).flatMap(([table, entry]) => entryFaults(table, entry)),
  ];
  if (shapes.length > 0) return shapes;

  const faults = Object.keys(adopts.tables).flatMap((table) => chainFault(adopts, table) ?? []);
  if (/^(leasehold($|_)|pg_|information_schema$)/.test(schemaOf(adopts)))
    faults.push('adopts.schema names a schema of Leasehold or PostgreSQL.');
  if (entryOf(adopts, adopts.tenants.table))
    faults.push(`${adopts.tenants.table} is the tenants table. Remove it from adopts.tables.`);
  for (const table of adopts.search ?? []) {
    if (tenantColumnOf(adopts, table) === undefined)
      faults.push(`adopts.search names ${table}, which has no { column } entry in adopts.tables.`);
  }
  return faults;
}

function entryFaults(table: string, entry: unknown): string[] {
  if (entry === 'global' || entry === 'closed' || entry === 'view') return [];
  const kinds = isRecord(entry) ? Object.keys(ENTRY_RULES).filter((key) => key in entry) : [];
  const rules = kinds.length === 1 && ENTRY_RULES[kinds[0] as string];
  if (rules) return within(`adopts.tables.${table}`, shapeFaults(entry as object, rules, kinds));
  return [
    `adopts.tables.${table} must be 'global', 'closed', 'view', or an object with one of column, parent and through.`,
  ];
}

/** Each chain of `parent` and `through` entries must end in a tenant column, or the tenants table. */
function chainFault(adopts: Adopts, table: string): string | undefined {
  const chain = [table];
  let next = linkedTableOf(entryOf(adopts, table));
  if (next === undefined || next === adopts.tenants.table) return undefined;
  if (typeof entryOf(adopts, next) !== 'object')
    return `adopts.tables.${table} depends on ${next}, which needs an entry with column, parent or through.`;
  while (next !== undefined) {
    if (chain.includes(next))
      return `adopts.tables has a cycle, and no tenant column: ${[...chain, next].join(' → ')}.`;
    chain.push(next);
    if (chain.length > MAX_CHAIN)
      return `adopts.tables.${table} is more than ${MAX_CHAIN} tables away from its tenant column.`;
    next = linkedTableOf(entryOf(adopts, next));
  }
  return undefined;
}
