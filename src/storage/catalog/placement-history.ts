import type { OwnerSession } from '../../postgres/owner-session.ts';
import { LeaseholdError } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';
import type { Placement } from '../../registry/records.ts';

/** The advisory lock of the schema `$1`, as SQL. A migration holds it alone, and copies share it. */
export const MIGRATION_LOCK = `hashtextextended('leasehold migrate ' || $1, 0)`;

export const beingMigratedError = (schema: string): LeaseholdError =>
  new LeaseholdError('CONFLICT', `${schema} is being migrated.`);

/** What the registry should mirror of a placement, by that placement's own account. */
export async function readMigrationState(
  client: OwnerSession,
  { schema }: Placement,
  login: string,
): Promise<Pick<Placement, 'migrations' | 'login'>> {
  const granted = await client.query(
    `select from pg_class c join pg_namespace n on n.oid = relnamespace, pg_roles r
     where nspname = $1 and relname = 'leasehold_counters' and rolname = $2 and has_table_privilege(r.oid, c.oid, 'insert')`,
    [schema, login],
  );
  return {
    migrations: await readHistory(client, schema ?? ''),
    login: granted.rowCount ? login : null,
  };
}

/** The migrations that a placement has had, by its own account. */
export async function readHistory(client: OwnerSession, schema: string): Promise<History> {
  const { rows } = await client.query<{ module: string; names: string[] }>(
    `select module, array_agg(name order by applied_at) as names
     from leasehold_catalog.migrations where schema = $1 group by module`,
    [schema],
  );
  return Object.fromEntries(rows.map(({ module, names }) => [module, names]));
}
