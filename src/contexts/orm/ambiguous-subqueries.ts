import { LeaseholdError } from '../../errors.ts';

/*
 * A statement has one search path. If an adopted and a managed table have the same name, a subquery
 * on one of them would read the other inside a statement of the other kind. So such a subquery gets
 * a comment, and a statement with the comment of the other kind is refused.
 */

/** The text of that comment. */
export const subqueryMark = (adopted: boolean): string =>
  `leasehold: reads the ${adopted ? 'adopted' : 'managed'} table`;

const [ADOPTED, MANAGED] = [subqueryMark(true), subqueryMark(false)];

export function refuseAmbiguousSubquery(sql: string, adoptedFirst: boolean | undefined): void {
  if (!sql.includes(adoptedFirst ? MANAGED : ADOPTED)) return;
  throw new LeaseholdError(
    'CONFIG_INVALID',
    "The subquery's table has a namesake: an adopted and a managed table have that name, and this statement would read the wrong one. Run two queries, or write SQL that names the schemas.",
  );
}
