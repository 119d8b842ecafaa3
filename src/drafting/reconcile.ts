import type { DatabaseSchema, DatabaseTable, SchemaComparator } from '@mikro-orm/postgresql';
import pg from 'pg';
import { withoutExemption } from '../storage/migrate/exempt-policies.ts';

/** A table, column, index or constraint with this SQL comment is left out of the comparison. */
const BY_HAND = 'leasehold: by hand';

/**
 * The objects with the BY_HAND comment: `table`, or `table.name` for a column, index or constraint.
 */
export async function markedByHand(client: pg.Client): Promise<Set<string>> {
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
 * Edits both definitions of a table to remove the differences that do not count as drift: the names
 * of keys, indexes and checks, and objects that Leasehold or the author added outside the entities.
 */
export function reconcile(
  actual: DatabaseTable,
  wanted: DatabaseTable,
  comparator: SchemaComparator,
  byHand: ReadonlySet<string>,
): void {
  const isCompared = (name: string): boolean => !byHand.has(`${actual.name}.${name}`);
  for (const { name } of actual.getColumns()) {
    if (isCompared(name)) continue;
    actual.removeColumn(name);
    wanted.removeColumn(name);
  }

  actual.setIndexes(actual.getIndexes().filter(({ keyName }) => isCompared(keyName)));
  const indexes = wanted.getIndexes().filter(({ keyName }) => isCompared(keyName));
  for (const [index, same] of matchPairs(
    indexes,
    actual.getIndexes(),
    (a, b) => !comparator.diffIndex(a, b),
  )) {
    Object.assign(index, { keyName: same.keyName, constraint: same.constraint });
  }
  wanted.setIndexes(indexes);

  actual.setChecks(actual.getChecks().filter(({ name }) => isCompared(name)));
  wanted.setChecks(wanted.getChecks().filter(({ name }) => isCompared(name)));
  const checks = matchPairs(wanted.getChecks(), actual.getChecks(), (a, b) => {
    return !comparator.diffExpression(a.expression as string, b.expression as string);
  });
  for (const [check, same] of checks) check.name = same.name;

  const [actualKeys = [], wantedKeys = []] = [actual, wanted].map((table) =>
    Object.values(table.getForeignKeys()).filter(({ constraintName }) =>
      isCompared(constraintName),
    ),
  );
  const primary = wanted.getPrimaryKey()?.columnNames ?? [];
  for (const [key, same] of matchPairs(
    wantedKeys,
    actualKeys,
    (a, b) => a.columnNames.join() === b.columnNames.join(),
  )) {
    key.constraintName = same.constraintName;
    // The ORM adds ON UPDATE CASCADE to a foreign key within the primary key. Ids never change, so
    // the existing rule is accepted.
    if (key.columnNames.every((name) => primary.includes(name))) key.updateRule = same.updateRule;
  }
  actual.setForeignKeys(Object.fromEntries(actualKeys.map((key) => [key.constraintName, key])));
  wanted.setForeignKeys(Object.fromEntries(wantedKeys.map((key) => [key.constraintName, key])));

  actual.setTriggers(actual.getTriggers().filter(({ name }) => wanted.hasTrigger(name)));
  actual.setPolicies(actual.getPolicies().filter(({ name }) => wanted.hasPolicy(name)));
  for (const policy of actual.getPolicies()) {
    policy.using &&= withoutExemption(policy.using);
    policy.check &&= withoutExemption(policy.check);
  }
  Object.assign(wanted, { rlsEnabled: actual.rlsEnabled, rlsForced: actual.rlsForced });
  wanted.comment ??= actual.comment;
}

/**
 * PostgreSQL rewrites a view's SQL, so this creates each wanted view and compares the rewritten
 * texts.
 */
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
      // The wanted view cannot be created yet, as when it uses a new column. It counts as changed.
    } finally {
      await client.query('rollback');
    }
  }
}

/** Matches each item with at most one candidate, and each candidate with at most one item. */
function matchPairs<T>(
  items: T[],
  candidates: T[],
  same: (item: T, candidate: T) => boolean,
): [T, T][] {
  const free = new Set(candidates);
  return items.flatMap((item): [T, T][] => {
    const match = [...free].find((candidate) => same(item, candidate));
    if (!match) return [];
    free.delete(match);
    return [[item, match]];
  });
}
