import type { EntityManager } from '@mikro-orm/postgresql';
import type { LeaseEntityManager } from '../contexts/orm/lease-entity-manager.ts';
import type { Row } from '../postgres/statement.ts';

/** Names the membership table that the transaction may add anybody to. It is part of a stored format. */
export const ADDING_MEMBER_SETTING = 'leasehold.adding_member';

const ALLOW = `select set_config('${ADDING_MEMBER_SETTING}', ?, true)`;

/**
 * Inserts a row into an adopted membership table, and returns it. It is the one way to point such a
 * row at a user whom the tenant cannot see yet: any other insert of it fails as for a missing user.
 * The tenant then reads that user, so call it only for somebody who has agreed to join.
 *
 * ```ts
 * import { addMember, type TenantScope } from 'leasehold';
 *
 * declare const request: TenantScope;
 * declare const invitation: { userId: number };
 *
 * await addMember(request.em, 'memberships', { user_id: invitation.userId, role: 'editor' });
 * ```
 *
 * @param table The table that an entry of the map names as `through`.
 * @param row Values by column name. The tenant column can be left out.
 */
export function addMember(
  em: EntityManager,
  table: string,
  row: Record<string, unknown>,
): Promise<Record<string, unknown>> {
  // A fork has no pending changes, which the commit would flush.
  const fork = em.fork({ keepTransactionContext: true });
  return fork.transactional(async (inner) => {
    const connection = (inner as LeaseEntityManager).driver.connection.searching(true);
    const kysely = connection.getClient<Record<string, Row>>(inner.getTransactionContext());
    await inner.execute(ALLOW, [table]);
    const added = await kysely
      .insertInto(table)
      .values(row)
      .returningAll()
      .executeTakeFirstOrThrow();
    await inner.execute(ALLOW, ['']);
    return added;
  });
}
