import type { DatabaseSchema, DatabaseTable, SchemaComparator } from '@mikro-orm/postgresql';
import pg from 'pg';

/** As the comment of a table, column, index or constraint, it keeps that out of the comparison. */
const BY_HAND = 'leasehold: by hand';

/** What carries that comment: `table`, or `table.name` for a part of one. */
export async function madeByHand(client: pg.Client): Promise<Set<string>> {
  const { rows } = await client.query<{ name: string }>(
    `with marked as (select * from pg_description where description = $1)
     select concat_ws('.', t.relname, nullif(c.relname, t.relname), attname) as name
     from marked join pg_class c on classoid = 'pg_class'::regclass and c.oid = objoid
     left join pg_index on indexrelid = c.oid
     left join pg_attribute on attrelid = c.oid and attnum = objsubid
     join pg_class t on t.oid = coalesce(indrelid, c.oid)
     union all select relname || '.' || conname
     from marked join pg_constraint k on classoid = 'pg_constraint'::regclass and k.oid = objoid
     join pg_class t on t.oid = conrelid`,
    [BY_HAND],
  );
  return new Set(rows.map(({ name }) => name));
}

/**
 * Removes the differences that are no drift: the names that a written migration gave its keys, and
 * what Leasehold or the author added outside the entities.
 */
export function reconcile(
  actual: DatabaseTable,
  wanted: DatabaseTable,
  comparator: SchemaComparator,
  byHand: ReadonlySet<string>,
): void {
  const compared = (name: string): boolean => !byHand.has(`${actual.name}.${name}`);
  for (const { name } of actual.getColumns()) {
    if (compared(name)) continue;
    actual.removeColumn(name);
    wanted.removeColumn(name);
  }

  actual.setIndexes(actual.getIndexes().filter(({ keyName }) => compared(keyName)));
  const indexes = wanted.getIndexes().filter(({ keyName }) => compared(keyName));
  for (const [index, same] of pairs(
    indexes,
    actual.getIndexes(),
    (a, b) => !comparator.diffIndex(a, b),
  )) {
    Object.assign(index, { keyName: same.keyName, constraint: same.constraint });
  }
  wanted.setIndexes(indexes);

  actual.setChecks(actual.getChecks().filter(({ name }) => compared(name)));
  wanted.setChecks(wanted.getChecks().filter(({ name }) => compared(name)));
  const checks = pairs(wanted.getChecks(), actual.getChecks(), (a, b) => {
    return !comparator.diffExpression(a.expression as string, b.expression as string);
  });
  for (const [check, same] of checks) check.name = same.name;

  const [had = [], needed = []] = [actual, wanted].map((table) =>
    Object.values(table.getForeignKeys()).filter(({ constraintName }) => compared(constraintName)),
  );
  const primary = wanted.getPrimaryKey()?.columnNames ?? [];
  for (const [key, same] of pairs(
    needed,
    had,
    (a, b) => a.columnNames.join() === b.columnNames.join(),
  )) {
    key.constraintName = same.constraintName;
    // The ORM wants such keys to cascade on update, unasked. Ids do not change.
    if (key.columnNames.every((name) => primary.includes(name))) key.updateRule = same.updateRule;
  }
  actual.setForeignKeys(Object.fromEntries(had.map((key) => [key.constraintName, key])));
  wanted.setForeignKeys(Object.fromEntries(needed.map((key) => [key.constraintName, key])));

  actual.setTriggers(actual.getTriggers().filter(({ name }) => wanted.hasTrigger(name)));
  actual.setPolicies(actual.getPolicies().filter(({ name }) => wanted.hasPolicy(name)));
  Object.assign(wanted, { rlsEnabled: actual.rlsEnabled, rlsForced: actual.rlsForced });
  wanted.comment ??= actual.comment;
}

/** PostgreSQL rewrites a view's SQL, so it is the judge of whether two are the same. */
export async function reconcileViews(
  client: pg.Client,
  actual: DatabaseSchema,
  wanted: DatabaseSchema,
): Promise<void> {
  actual.setViews(actual.getViews().filter(({ name }) => wanted.hasView(name)));
  for (const view of actual.getViews()) {
    const definition = wanted.getView(view.name)?.definition ?? '';
    await client.query('begin');
    try {
      await client.query(`create view leasehold_wanted as ${definition}`);
      const { rowCount } = await client.query(
        `select where pg_get_viewdef('leasehold_wanted'::regclass) = pg_get_viewdef($1::regclass)`,
        [pg.escapeIdentifier(view.name)],
      );
      if (rowCount) view.definition = definition;
    } catch {
      // It needs columns that are not there yet, and so has changed.
    } finally {
      await client.query('rollback');
    }
  }
}

/** Matches each item with at most one candidate, and each candidate with at most one item. */
function pairs<T>(items: T[], candidates: T[], same: (item: T, candidate: T) => boolean): [T, T][] {
  const free = new Set(candidates);
  return items.flatMap((item): [T, T][] => {
    const match = [...free].find((candidate) => same(item, candidate));
    return match && free.delete(match) ? [[item, match]] : [];
  });
}
