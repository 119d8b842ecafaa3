import type { Column, Relation } from './read-relations.ts';

/** The columns by which one table points at another, with or without a constraint. */
export interface Link {
  /** The constraint's name, or one made up for it. */
  name: string;
  columns: string[];
  targetColumns: string[];
  /** Whether a valid constraint makes sure that the rows which it points at exist. */
  enforced: boolean;
}

/** A table's entry in the map, with its names looked up in the schema. */
export type Rule =
  | { kind: 'closed' | 'global' | 'view' }
  | { kind: 'tenants' | 'column'; column: Column; sharesNulls: boolean }
  | { kind: 'parent'; other: MappedTable; link: Link }
  | { kind: 'through'; other: MappedTable; link: Link; write: boolean };

export interface MappedTable {
  relation: Relation;
  rule: Rule;
  /** False for a partition or a child that follows the rule of its table. */
  isTop: boolean;
}

/** Whether the rule gives each tenant other rows. */
export const isPerTenant = ({ kind }: Rule): boolean =>
  kind !== 'closed' && kind !== 'global' && kind !== 'view';

/** Whether a tenant reads rows that it may not change. */
export function readsMoreThanItOwns(rule: Rule): boolean {
  if (rule.kind === 'through') return !rule.write;
  if (rule.kind === 'parent') return readsMoreThanItOwns(rule.other.rule);
  return 'sharesNulls' in rule && rule.sharesNulls;
}

/** The rule, then that of the table that it depends on, and so on. */
export const chainOf = (rule: Rule): Rule[] => [
  rule,
  ...('other' in rule ? chainOf(rule.other.rule) : []),
];

export type Right = 'select' | 'insert' | 'update' | 'delete';

export function rightsOf(rule: Rule): Right[] {
  if (rule.kind === 'closed') return [];
  if (rule.kind === 'column' || rule.kind === 'parent')
    return ['select', 'insert', 'update', 'delete'];
  const updates = rule.kind === 'tenants' || (rule.kind === 'through' && rule.write);
  return updates ? ['select', 'update'] : ['select'];
}

export const sameColumns = (a: readonly (string | null)[], b: readonly string[]): boolean =>
  a.length === b.length && b.every((name) => a.includes(name));

/** The mapped tables, by OID. */
export type MappedTables = ReadonlyMap<number, MappedTable>;

/** The tables whose `parent` or `through` entry names the table with that rule. */
export const dependentsOf = (rule: Rule, tables: MappedTables): MappedTable[] =>
  [...tables.values()].filter(
    (each) => each.isTop && 'other' in each.rule && each.rule.other.rule === rule,
  );
