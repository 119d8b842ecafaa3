import type { OwnerSession } from '../postgres/owner-session.ts';
import { LeaseholdError } from '../errors.ts';
import type { History } from '../modules/module-set.ts';

/** The advisory lock of the schema `$1`, as SQL. A migration holds it alone, and copies share it. */
export const MIGRATION_LOCK = `hashtextextended('leasehold migrate ' || $1, 0)`;

export const beingMigrated = (schema: string): LeaseholdError =>
  new LeaseholdError('CONFLICT', `${schema} is being migrated.`);

/** The migrations that a placement has had, by its own account. */
export async function readHistory(client: OwnerSession, schema: string): Promise<History> {
  const { rows } = await client.query<{ module: string; names: string[] }>(
    `select module, array_agg(name order by applied_at) as names
     from leasehold_catalog.migrations where schema = $1 group by module`,
    [schema],
  );
  return Object.fromEntries(rows.map(({ module, names }) => [module, names]));
}
