import type { CopySession } from './copy-session.ts';
import { withHiddenRows } from './hidden-rows.ts';
import { runAsOneStatement } from './run-as-one-statement.ts';
import { fromTenantRows, inDependencyOrder } from './tables.ts';

/** Deletes the tenant's rows, in the caller's transaction. */
export async function deleteRows(session: CopySession): Promise<void> {
  const groups = inDependencyOrder(session.tables.filter(({ readable }) => readable)).reverse();
  await withHiddenRows(session, async () => {
    for (const group of groups) {
      const deletes = group.map((table) => `delete ${fromTenantRows(session, table)}`);
      await runAsOneStatement(session, deletes);
    }
  });
}
