import { sqlStateOf } from '../../postgres/database-errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { EXEMPTIONS, type Exemption } from './exempt-policies.ts';
import { formatList } from '../../format-list.ts';

const AFFECTED_BY_POLICY = '42501';

/**
 * Runs a statement that might add a policy and then use its table, as a `do` block can. The owner
 * cannot be exempted in mid-statement, so such a statement fails rather than silently miss rows.
 */
export async function withPolicyGuard<T>(
  client: OwnerSession,
  schema: string,
  statement: () => Promise<T>,
): Promise<T> {
  const undoable = client.inTransaction;
  if (undoable) await client.query('savepoint leasehold_policies');
  let result = await statement();
  const { rows: added } = await client.query<Exemption>(EXEMPTIONS, [schema]);
  if (added.length > 0) {
    if (!undoable || (await isAffectedByPolicy(client, statement))) {
      const policies = formatList(added.map(({ description }) => description));
      throw new Error(
        `One statement adds ${policies} and may also use rows that it hides. Add it in a statement of its own.`,
      );
    }
    result = await statement();
  }
  if (undoable) await client.query('release leasehold_policies');
  return result;
}

/**
 * Undoes the statement and tries it with `row_security` off, where a query subject to a policy
 * fails.
 */
async function isAffectedByPolicy(
  client: OwnerSession,
  statement: () => Promise<unknown>,
): Promise<boolean> {
  await client.query('rollback to leasehold_policies; set local row_security = off');
  const refused = await statement().then(
    () => false,
    (error: unknown) => {
      if (sqlStateOf(error) !== AFFECTED_BY_POLICY) throw error;
      return true;
    },
  );
  await client.query('rollback to leasehold_policies');
  return refused;
}
