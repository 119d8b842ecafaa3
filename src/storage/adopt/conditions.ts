import pg from 'pg';
import { KEY_SETTING } from '../../postgres/adopted-binding.ts';
import { keyedRowsOf, type Column, type Relation } from './read-relations.ts';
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
  `exists (select from ${keyedRowsOf(target)} leasehold_target where ${pointsAt(row, 'leasehold_target', link)})`;

/** A row of the rule's other table is linked with `row`, and passes `condition`. */
function hasLinkedRow(
  rule: Extract<Rule, { link: Link }>,
  row: string,
  condition?: (other: string) => string,
): string {
  // Each level of a chain needs another alias than the level outside it.
  const alias = row.includes('leasehold_a') ? 'leasehold_b' : 'leasehold_a';
  const { relation } = rule.other;
  const [source, link] =
    rule.kind === 'parent'
      ? [keyedRowsOf(relation), pointsAt(row, alias, rule.link)]
      : [relation.sql, pointsAt(alias, row, rule.link)];
  const more = condition ? ` and ${condition(alias)}` : '';
  const fence = chainOf(rule).length > MAX_CHAIN_PLANNED_TWICE ? ' offset 0' : '';
  return `exists (select from ${source} ${alias} where ${link}${more}${fence})`;
}

/**
 * Whether the tenant may `read` the row, may `change` it, or counts it as its `own`. Its own rows are
 * all that it reads, except the templates that every tenant reads.
 *
 * The policy of a linked table already hides other tenants' rows there, so the condition does not
 * repeat it. Repeating a whole chain at each level would double the plan with each.
 */
export function allows(rule: Rule, row: string, use: 'read' | 'own' | 'change'): string {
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
  const needed = rule.kind === 'through' ? 'own' : use;
  if (needed === 'read' || !readsMoreThanItOwns(other)) return hasLinkedRow(rule, row);
  return hasLinkedRow(rule, row, (alias) => allows(other, alias, needed));
}

/**
 * The tenant may not change the row. It is meant for the owner, whom no policy binds. A row whose
 * parent has just been deleted does not count.
 */
export function isForeign(rule: Rule, row: string): string {
  if ('column' in rule)
    return `${row}.${quote(rule.column.name)} is distinct from ${keyFor(rule.column)}`;
  if (rule.kind === 'parent')
    return hasLinkedRow(rule, row, (alias) => isForeign(rule.other.rule, alias));
  if (rule.kind !== 'through' || !rule.write) return 'true';
  return `not ${hasLinkedRow(rule, row, (alias) => `not (${isForeign(rule.other.rule, alias)})`)}`;
}
