import pg from 'pg';
import { CURRENT_TENANT } from '../../postgres/binding.ts';
import { SEARCH_POLICY, SEARCH_SCHEMA } from '../../postgres/search-views.ts';

/* The SQL that defines and recognizes a search view. `postgres/search-views.ts` says what one is. */

/** `CURRENT_TENANT`, as PostgreSQL prints it. */
export const PRINTED_TENANT = `(NULLIF(current_setting('leasehold.tenant'::text, true), ''::text))::uuid`;

/**
 * The bound tenant, by an expression that differs from the policy's. If PostgreSQL could tell that
 * the view's tenant column equals that of a joined table, it would treat the view's condition as
 * part of that table's policy, and keep the view from its indexes again.
 */
const disguisedTenant = (trim: 'ltrim' | 'rtrim'): string =>
  `(NULLIF(${trim}(current_setting('leasehold.tenant'::text, true)), ''::text))::uuid`;

const TENANT_IN_CONDITION = disguisedTenant('ltrim');
/** Stands for the tenant column, so that no condition of a statement can join the column itself. */
const TENANT_IN_RESULT = `${disguisedTenant('rtrim')} AS tenant_id`;

/**
 * The query of a table's search view. Its conditions are these:
 *
 * 1. The table is still as `signature` describes it. This is checked when a statement is planned.
 * 2. The row is the tenant's. PostgreSQL tests cheaper conditions first, and reckons `any` over one
 *    value at half an operator, so no cast or function of a statement sees another tenant's row.
 *    The `case` makes it expect nearly all rows to pass, so that the tenant is not counted twice.
 * 3. The same, in the form that indexes and statistics can serve.
 */
export function searchViewQuery(
  table: string,
  columns: readonly string[],
  signature: string,
): string {
  const selected = columns.map((name) =>
    name === 'tenant_id' ? TENANT_IN_RESULT : pg.escapeIdentifier(name),
  );
  return `
    select ${selected.join(', ')} from ${table} t
    where leasehold_catalog.assert_signature(${pg.escapeLiteral(table)}, '${signature}')
      and case when tenant_id = any (array[(select ${CURRENT_TENANT} as bound)]) then true end is not null
      and tenant_id = ${TENANT_IN_CONDITION}`;
}

const literally = (text: string): string => text.replace(/[()[\].]/g, '\\$&');
const NAME = '(?:\\w+|"[^"]*")+';
/** It has an alias if the table's column was renamed. */
const COLUMN = `(?:(?:t\\.)?${NAME}(?: AS ${NAME})?|${literally(TENANT_IN_RESULT)})`;

/** That query as PostgreSQL prints it, on one line. Before version 16 each column has its `t.`. */
const PRINTED_QUERY = [
  `^ SELECT ${COLUMN}(?:, ${COLUMN})* FROM (?:${NAME}\\.)?${NAME} t WHERE `,
  `\\(leasehold_catalog\\.assert_signature\\('(?:[^']|'')*'::regclass, '\\w+'::text\\) AND `,
  literally(
    `( CASE WHEN (tenant_id = ANY (ARRAY[( SELECT ${PRINTED_TENANT} AS bound)])) THEN true ` +
      `ELSE NULL::boolean END IS NOT NULL) AND (tenant_id = ${TENANT_IN_CONDITION}));`,
  ).replaceAll('tenant_id', '(?:t\\.)?tenant_id'),
  '$',
].join('');

/** Whether the row `view` of `pg_class` is a search view that nobody has changed. */
export const isIntactSearchView = (view: string): string => `
  case when ${view}.relnamespace = to_regnamespace('${SEARCH_SCHEMA}') and 'check_option=cascaded' = any (${view}.reloptions)
    then regexp_replace(pg_get_viewdef(${view}.oid), '\\s+', ' ', 'g') ~ $re$${PRINTED_QUERY}$re$ else false end`;

/** The pattern of a search view's name: a part of its table's name, and a digest. */
export const VIEW_NAME = 't_\\w*_[0-9a-f]{16}';

/** Selects the rows of `pg_class` for the search views of the table with that OID. */
export const searchViewsOf = (table: string): string => `
  select v.* from (
    select distinct (select ev_class from pg_rewrite where oid = objid) as reader from pg_depend
    where refclassid = 'pg_class'::regclass and refobjid = ${table} and classid = 'pg_rewrite'::regclass
  ) d, lateral (select * from pg_class where oid = reader offset 0) v
  where v.relnamespace = to_regnamespace('${SEARCH_SCHEMA}') and v.relname ~ '^${VIEW_NAME}$'`;

/** Whether the table with that OID should have a search view. */
export const allowsSearch = (table: string): string =>
  `exists (select from pg_policy where polrelid = ${table} and polname = '${SEARCH_POLICY}' offset 0)`;
