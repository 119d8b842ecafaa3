import { queryOne, type Query } from '../../postgres/query.ts';
import type { GuardKind } from './adoption-steps.ts';
import { readRelations, type Relation } from './read-relations.ts';
import { readRoutines, type Routine } from './read-routines.ts';

/** What `adopt apply` has installed for one relation. */
export interface InstalledGuard {
  oid: number;
  kind: GuardKind;
  version: string;
  /** Whether its policies, triggers and options are still as they were installed. */
  intact: boolean;
  hadRowSecurity: boolean;
}

/** An adopted schema as it is now, seen for the login of requests. */
export interface AdoptedSchema {
  name: string;
  /** The role of requests, or `public` if it has not been created yet. */
  login: string;
  relations: Relation[];
  routines: Routine[];
  /** Whether `adopt apply` has run to its end, and `adopt undo` has not begun since. */
  applied: boolean;
  /** The schema that is adopted in this database, if it is not this one. */
  other: string | null;
  /** Whether the policies apply to the login. */
  admitted: boolean;
  /** By OID. */
  installed: Map<number, InstalledGuard>;
  /** Whether no policy can bind the login, for its attributes or as one of the tables' owners. */
  bypassesPolicies: boolean;
}

export const HAS_ADOPTION_SCHEMA = `to_regclass('leasehold_adoption.relations') is not null`;

const LOGIN = `
  select ${HAS_ADOPTION_SCHEMA} as present, coalesce(rolname, 'public') as login,
    coalesce(rolsuper or rolbypassrls or exists (select from pg_class
      where relnamespace = (select oid from pg_namespace where nspname = $1) and relkind in ('r', 'p')
        and pg_has_role(r.oid, relowner, 'member')), false) as "bypassesPolicies"
  from (select) one left join pg_roles r on rolname = coalesce($2::name, session_user)`;

const STATE = `
  select exists (select from leasehold_adoption.applied where schema = $1) as applied,
    (select min(schema::text) from leasehold_adoption.applied where schema <> $1) as other,
    exists (select from leasehold_adoption.logins where login = $2) as admitted`;

const INSTALLED = `
  select relation::oid as oid, kind, version, leasehold_adoption.is_intact(r) as intact, had_row_security as "hadRowSecurity"
  from leasehold_adoption.relations r`;

/** Reads only catalogs, so the owner and the login can both run it. A null `role` is the session's. */
export async function readAdoptedSchema(
  query: Query,
  name: string,
  role: string | null,
): Promise<AdoptedSchema> {
  type Found = Pick<AdoptedSchema, 'login' | 'bypassesPolicies'> & { present: boolean };
  const { present, login, bypassesPolicies } = await queryOne<Found>(query, LOGIN, [name, role]);
  const state = present
    ? await queryOne<Pick<AdoptedSchema, 'applied' | 'other' | 'admitted'>>(query, STATE, [
        name,
        login,
      ])
    : { applied: false, other: null, admitted: false };
  const installed = present ? await query<InstalledGuard>(INSTALLED) : [];
  return {
    name,
    login,
    bypassesPolicies,
    ...state,
    installed: new Map(installed.map((guard) => [guard.oid, guard])),
    relations: await readRelations(query, name, login),
    routines: await readRoutines(query, name, login),
  };
}
