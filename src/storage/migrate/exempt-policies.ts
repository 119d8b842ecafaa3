import type { OwnerSession } from '../../postgres/owner-session.ts';
import { objectsIn } from '../../postgres/search-path.ts';
import { alterWithShortLock } from '../alter-with-short-lock.ts';

const MAINTAINING = 'leasehold_catalog.maintaining()';

/** The tables of the schema `$1` that have row-level security, and that this session may alter. */
const GUARDED_TABLES = `(${objectsIn('$1::text')}) o, lateral (
  select oid, relforcerowsecurity from pg_class
  where classid = 'pg_class'::regclass and oid = objid and relrowsecurity and pg_has_role(relowner, 'usage') offset 0) c`;

const LACKS_EXEMPTION = `not polpermissive and exists (
  select from unnest(array[pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)]) condition
  where strpos(replace(condition, '"', ''), '${MAINTAINING}') = 0)`;

/**
 * Wraps a policy's condition so that it passes during maintenance. It uses CASE because with OR
 * PostgreSQL might still evaluate the condition, which can fail without a request's settings.
 */
const exempted = (condition: string): string =>
  `'case when ${MAINTAINING} then true else ' || pg_get_expr(${condition}, polrelid) || ' end'`;

/** That wrapper, as PostgreSQL prints it. */
const EXEMPTED = /^\s*CASE\s+WHEN leasehold_catalog\.maintaining\(\) THEN true\s+ELSE (.*)\sEND$/s;

/** A policy's condition as its author wrote it. */
export const withoutExemption = (condition: string): string => condition.replace(EXEMPTED, '$1');

/**
 * A policy that could hide rows from the owner, and the statement that exempts maintenance from it.
 */
export interface Exemption {
  /** For messages. */
  description: string;
  table: string;
  sql: string;
}

/**
 * Forced policies apply to the owner too, and only a superuser can bypass them for one session.
 * This selects statements that make each restrictive policy in the schema `$1` pass during
 * maintenance.
 */
export const RESTRICTIVE_POLICIES = `
  select format('the restrictive policy %I on %s', polname, c.oid::regclass) as description,
    c.oid::regclass::text as table,
    format('alter policy %I on %s', polname, c.oid::regclass)
      || coalesce(' using (' || ${exempted('polqual')} || ')', '')
      || coalesce(' with check (' || ${exempted('polwithcheck')} || ')', '') as sql
  from ${GUARDED_TABLES}, lateral (select * from pg_policy where polrelid = c.oid offset 0) p
  where ${LACKS_EXEMPTION}`;

/**
 * For tables on which a migration has itself forced row-level security: a policy that admits the
 * owner.
 */
const FORCED_TABLES = `
  select format('the row-level security of %s', c.oid::regclass) as description,
    c.oid::regclass::text as table,
    format('drop policy if exists leasehold_migrations on %1$s; create policy leasehold_migrations on %1$s to %2$I using (${MAINTAINING})',
      c.oid::regclass, current_user) as sql
  from ${GUARDED_TABLES}
  where relforcerowsecurity and not exists (
    select from pg_policy, unnest(polroles) r
    where polrelid = c.oid and polname in ('leasehold_maintenance', 'leasehold_migrations')
      and case r when 0 then true else pg_has_role(r, 'usage') end)`;

/** Selects each `Exemption` that a migration in the schema `$1` needs. */
export const EXEMPTIONS = `${RESTRICTIVE_POLICIES} union all ${FORCED_TABLES}`;

/**
 * Permanently rewrites the restrictive policies of tenant tables, so that they pass during
 * maintenance.
 */
export async function exemptPolicies(client: OwnerSession, schema: string): Promise<void> {
  const { rows } = await client.query<Exemption>(
    `${RESTRICTIVE_POLICIES} and exists (select from pg_policy where polrelid = c.oid and polname = 'leasehold_tenant')`,
    [schema],
  );
  for (const { table, sql } of rows) await alterWithShortLock(client, [table], sql);
}
