import pg from 'pg';
import { KEY_SETTING } from '../../postgres/adopted-binding.ts';
import type { Column, Relation } from './read-relations.ts';
import { chainOf, readsMoreThanItOwns, type Link, type Rule } from './rules.ts';

/* SQL conditions on a row of an adopted table. `row` is always the name or alias that it has. */

const quote = pg.escapeIdentifier;

/**
 * PostgreSQL plans each `exists` twice, as a look-up and as a hash table, so planning takes twice as
 * long for each table of a chain. Further down than this, `offset 0` leaves it only the look-up.
 */
const MAX_CHAIN_PLANNED_TWICE = 4;

export const IS_BOUND = `current_setting('${KEY_SETTING}', true) <> ''`;

/** The bound tenant's key, as a value of that column. Null if no tenant is bound. */
export const keyFor = ({ type }: Column): string =>
  `nullif(current_setting('${KEY_SETTING}', true), '')::${type}`;

export const columnsOf = (row: string, columns: readonly string[]): string[] =>
  columns.map((name) => `${row}.${quote(name)}`);

/** The row `from` points at the row `to`. */
export const pointsAt = (from: string, to: string, { columns, targetColumns }: Link): string =>
  `(${columnsOf(to, targetColumns).join(', ')}) = (${columnsOf(from, columns).join(', ')})`;

/** None of the columns is null, so that a foreign key on them would be checked. */
export const areSet = (row: string, columns: readonly string[]): string =>
  `num_nulls(${columnsOf(row, columns).join(', ')}) = 0`;

/** The row points at a row of `target` that the session can see. */
export const seesTarget = (row: string, target: Relation, link: Link): string =>
  `exists (select from ${target.sql} leasehold_target where ${pointsAt(row, 'leasehold_target', link)})`;

/** Rows of the rule's other table that are linked with `row`, and that pass `condition`. */
export function linkedRows(
  rule: Extract<Rule, { link: Link }>,
  row: string,
  condition?: (other: string) => string,
): { from: string; alias: string } {
  // Each level of a chain needs another alias than the level outside it.
  const alias = row.includes('leasehold_a') ? 'leasehold_b' : 'leasehold_a';
  const [from, to] = rule.kind === 'parent' ? [row, alias] : [alias, row];
  const conditions = [pointsAt(from, to, rule.link), ...(condition ? [condition(alias)] : [])];
  return {
    from: `from ${rule.other.relation.sql} ${alias} where ${conditions.join(' and ')}`,
    alias,
  };
}

/**
 * The tenant may read the row, or change it. It relies on the policy of a linked table to hide other
 * tenants' rows there: spelling out a whole chain at each level would double the plan with each.
 */
export function allows(rule: Rule, row: string, use: 'read' | 'change'): string {
  if ('column' in rule) {
    const column = `${row}.${quote(rule.column.name)}`;
    const own = `${column} = ${keyFor(rule.column)}`;
    return use === 'read' && rule.sharesNulls
      ? `(${own} or ${column} is null and ${IS_BOUND})`
      : own;
  }
  if (!('link' in rule) || (use === 'change' && rule.kind === 'through' && !rule.write))
    return 'false';
  const other = rule.other.rule;
  const mustOwn = (use === 'change' || rule.kind === 'through') && readsMoreThanItOwns(other);
  const owned = mustOwn ? (alias: string) => allows(other, alias, 'change') : undefined;
  const plansOnce = chainOf(rule).length > MAX_CHAIN_PLANNED_TWICE;
  return `exists (select ${linkedRows(rule, row, owned).from}${plansOnce ? ' offset 0' : ''})`;
}

/**
 * The row is another tenant's, or shared. It is meant for the owner, whom no policy binds. A row whose
 * parent has just been deleted does not count.
 */
export function isForeign(rule: Rule, row: string): string {
  if ('column' in rule)
    return `${row}.${quote(rule.column.name)} is distinct from ${keyFor(rule.column)}`;
  if (rule.kind !== 'parent') return 'true';
  const { from } = linkedRows(rule, row, (alias) => isForeign(rule.other.rule, alias));
  return `exists (select ${from})`;
}
