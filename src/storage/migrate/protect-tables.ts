import pg from 'pg';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import {
  describeFault,
  ISOLATION_FAULTS,
  type IsolationFault,
} from '../../serving/isolation/isolation-faults.ts';
import { SEQUENCE_GRANTS } from '../sequences/sequence-grants.ts';

interface Relation {
  name: string;
  table: string;
  kind: 'r' | 'p' | 'v';
  tenant: boolean;
  /** Whether a table has the tenant policy, or a view has `security_invoker`. */
  guarded: boolean;
  readable: boolean;
  /**
   * Whether it is granted to another role, as a global table of a module that is no longer loaded
   * is.
   */
  granted: boolean;
  /** Whether the owner's default privileges grant every new table to PUBLIC. */
  publicByDefault: boolean;
}

const RELATIONS = `
  select format('%I.%I', $1::text, relname) as name, relname as table, relkind as kind,
    exists (select from pg_attribute where attrelid = c.oid and attname = 'tenant_id' and not attisdropped) as tenant,
    exists (select from pg_policy where polrelid = c.oid and polname = 'leasehold_tenant')
      or coalesce('security_invoker=true' = any (reloptions), false) as guarded,
    exists (select from aclexplode(relacl) where grantee = (select oid from pg_roles where rolname = $2)) as readable,
    exists (select from aclexplode(relacl) where grantee <> relowner) as granted,
    exists (select from pg_default_acl, aclexplode(defaclacl)
      where (defaclrole, defaclnamespace, defaclobjtype, grantee) = (relowner, 0, 'r', 0)) as "publicByDefault"
  from pg_class c
  where relnamespace = (select oid from pg_namespace where nspname = $1::text) and relkind in ('r', 'p', 'v')
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')`;

export interface ProtectOptions {
  schema: string;
  login: string;
  globalTables: readonly string[];
  /**
   * False if more migrations follow. Faults are then not reported, since a later migration may fix
   * them.
   */
  final: boolean;
}

/**
 * Adds the tenant policy and grants to new tables, views and sequences, in the migration's transaction. Throws
 * if anything in the schema could break isolation. Tables that are already protected are not
 * locked.
 */
export async function protectTables(
  client: OwnerSession,
  protection: ProtectOptions,
): Promise<void> {
  const { schema, login, globalTables, final } = protection;
  const role = pg.escapeIdentifier(login);
  const { rows } = await client.query<Relation>(RELATIONS, [schema, login]);
  const steps: string[] = [];
  const problems: string[] = [];
  for (const { name, table, kind, tenant, guarded, readable, granted, publicByDefault } of rows) {
    let rights = 'select';
    if (kind === 'v') {
      if (!guarded) steps.push(`alter view ${name} set (security_invoker = true)`);
    } else if (tenant) {
      if (!guarded) steps.push(`call leasehold_catalog.protect(${pg.escapeLiteral(name)})`);
    } else if (!globalTables.includes(table) && !granted) {
      problems.push(`${name} has no tenant_id column, and is not among a module's globalEntities.`);
      continue;
    }
    if (kind === 'v' || tenant) rights = 'select, insert, update, delete';
    if (!readable && publicByDefault) steps.push(`revoke all on ${name} from public`);
    if (!readable || (tenant && !guarded)) steps.push(`grant ${rights} on ${name} to ${role}`);
  }
  const sequenceGrants = await client.query<{ sql: string }>(SEQUENCE_GRANTS, [schema, login]);
  steps.push(...sequenceGrants.rows.map(({ sql }) => sql));
  await client.query(steps.join(';'));
  if (!final) return;
  const faults = await client.query<IsolationFault>(ISOLATION_FAULTS, [schema, login]);
  problems.push(...faults.rows.map(describeFault));
  if (problems.length > 0) throw new Error(problems.join(' '));
}
