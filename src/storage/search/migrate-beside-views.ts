import type pg from 'pg';
import { messageOf } from '../../errors.ts';
import type { Migration } from '../../modules/define-module.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { VIEW_NAME } from '../../serving/isolation/search-view-sql.ts';
import {
  dropSearchViews,
  updateSearchViews,
  type SearchViewTarget,
} from './update-search-views.ts';

/**
 * Matches SQL that a view would stand in the way of, and captures the table: it is dropped, or one
 * of its columns is dropped or changes type. The text may be that of a function, so no lexer fits.
 */
const CHANGES_TABLE = new RegExp(
  [
    String.raw`\bdrop\s+table\s+(?:if\s+exists\s+)?([^;]+)`,
    String.raw`\balter\s+table\s+(?:if\s+exists\s+)?(?:only\s+)?("[^"]+"|\S+)\s[^;]*?` +
      String.raw`\b(?:drop\s+(?!constraint|default|not\s)|alter\s+(?:column\s+)?\S+\s+(?:set\s+data\s+)?type\b)`,
  ].join('|'),
  'gi',
);

/** Matches SQL that may take a column of any table with it. */
const CASCADES = /\bdrop\s+(?:type|domain|function|collation|extension)\b[^;]*\bcascade\b/i;

const NAMES_A_VIEW = new RegExp(`\\b${VIEW_NAME}\\b`);

/**
 * Runs migrations, which must not notice search views, and then brings the views up to date.
 *
 * Dropping a view in a migration's transaction could deadlock with requests, so it is done before.
 * The migrations' text tells which to drop. If it hides one, PostgreSQL's error shows that, and
 * `migrate` is called once more without any views.
 *
 * Returns whether the placement has search views, or null if they could not be updated. That is no
 * error, because the migrations are committed and requests work without the views. An instance
 * then tries again, and logs the cause if it fails too.
 */
export async function migrateBesideViews(
  client: OwnerSession,
  target: SearchViewTarget,
  migrations: readonly Migration[],
  migrate: () => Promise<void>,
): Promise<boolean | null> {
  const update = (): Promise<boolean | null> => updateSearchViews(client, target).catch(() => null);
  const changed = migrations
    .flatMap(({ up }) => [...String(up).matchAll(CHANGES_TABLE)])
    .flatMap(([, dropped, altered]) => (dropped ?? altered ?? '').toLowerCase().split(/[\s,"'`]+/));
  const changesAny = migrations.some(({ up }) => CASCADES.test(String(up)));
  try {
    if (changesAny || changed.length > 0)
      await dropSearchViews(
        client,
        target,
        (table) => changesAny || changed.includes(table.toLowerCase()),
      );
    await migrate().catch(async (error: unknown) => {
      if (!isCausedByView(error)) throw error;
      await dropSearchViews(client, target, () => true);
      await migrate();
    });
  } catch (error) {
    await update();
    throw error;
  }
  return update();
}

function isCausedByView(error: unknown): boolean {
  const { detail } = ((error as Error).cause ?? {}) as Partial<pg.DatabaseError>;
  return NAMES_A_VIEW.test(`${messageOf(error)} ${detail}`);
}
