import type { Query } from '../../postgres/query.ts';
import { formatList } from '../../format-list.ts';
import { obstacle, type Obstacle } from './obstacle.ts';
import type { AdoptedSchema } from './read-adopted-schema.ts';
import { closureOf } from './read-relations.ts';
import type { MappedTable } from './rules.ts';

/** The logins other than `$1`, and other than Leasehold's own, that policies apply to. */
const OTHER_LOGINS = `
  select oid, rolname from pg_roles
  where rolcanlogin and not rolsuper and not rolbypassrls and rolname <> $1 and rolname !~ '^leasehold_[0-9a-z]+$'
    and has_database_privilege(oid, current_database(), 'connect')`;

const USERS_OF_TABLES = `
  select rolname::text as name from (${OTHER_LOGINS}) r where exists (
    select from pg_class c where c.oid = any ($2::oid[]) and not pg_has_role(r.oid, relowner, 'usage')
      and has_any_column_privilege(r.oid, c.oid, 'select, insert'))
  order by 1`;

/** The logins that read one of the views `$2`, and lack the right to read one of the tables `$3`. */
const READERS_WITHOUT_SOURCES = `
  select rolname::text as name from (${OTHER_LOGINS}) r
  where exists (select from unnest($2::oid[]) view where has_any_column_privilege(r.oid, view, 'select'))
    and exists (select from unnest($3::oid[]) source where not has_any_column_privilege(r.oid, source, 'select'))
  order by 1`;

/** Says what changes for the logins that are neither the tables' owner nor Leasehold's. */
export async function loginWarnings(
  query: Query,
  { login, relations }: AdoptedSchema,
  tables: readonly MappedTable[],
): Promise<Obstacle[]> {
  const names = async (text: string, ...values: unknown[]): Promise<string[]> =>
    (await query<{ name: string }>(text, [login, ...values])).map(({ name }) => name);
  const secured = tables.filter(
    ({ relation, rule }) => relation.kind === 'table' && rule.kind !== 'global',
  );
  const users = await names(
    USERS_OF_TABLES,
    secured.map(({ relation }) => relation.oid),
  );
  const warnings = users.map((name) =>
    obstacle(
      'warning',
      `The login ${name}`,
      'keeps seeing every row, but COPY FROM and pg_dump fail for it under row-level security.',
      'If it needs them, give it BYPASSRLS. To dump the whole database, it must also be a member of pg_read_all_data.',
    ),
  );
  for (const { relation, rule } of tables) {
    if (rule.kind !== 'view' || relation.invoker) continue;
    const views = closureOf(relation, ({ oid }) =>
      relations.filter(({ kind, shows }) => kind === 'view' && shows.includes(oid)),
    );
    const readers = await names(
      READERS_WITHOUT_SOURCES,
      views.map(({ oid }) => oid),
      relation.shows,
    );
    if (readers.length === 0) continue;
    const problem = `will read with its caller's rights, and so fail for ${formatList(readers)}.`;
    const remedy =
      'Grant them SELECT on its tables, or leave it closed and give requests a copy of it.';
    warnings.push(obstacle('failure', relation.sql, problem, remedy));
  }
  return warnings;
}
