import type pg from 'pg';
import { messageOf } from '../../errors.ts';
import type { Migration } from '../../modules/define-module.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { SEARCH_SCHEMA } from '../../postgres/search-views.ts';
import {
  dropSearchViews,
  updateSearchViews,
  type SearchViewTarget,
} from './update-search-views.ts';

/** SQL that a view on the table may stand in the way of: it drops or retypes a column, say. */
const NEEDS_NO_VIEW =
  /\bdrop\s+(?!index|policy|trigger|constraint|default|not\s)|\balter\s+table\b[^;]*\btype\b/i;

/** Matches the name of a search view, with or without its schema. */
const NAMES_A_VIEW = new RegExp(`\\b${SEARCH_SCHEMA}\\b|\\bt_\\w*_[0-9a-f]{16}\\b`);

/**
 * Runs migrations, which must not notice search views, and then brings the views up to date.
 *
 * Dropping a view in a migration's transaction could deadlock with requests, so it is done before.
 * The migrations' text tells which to drop. If it hides one, PostgreSQL's error shows that, and
 * `migrate` is called once more without any views.
 *
 * Returns whether the placement has search views, or null if they could not be updated. That is no
 * error, because the migrations are committed and requests work without the views.
 */
export async function migrateBesideViews(
  client: OwnerSession,
  target: SearchViewTarget,
  migrations: readonly Migration[],
  migrate: () => Promise<void>,
): Promise<boolean | null> {
  const update = (): Promise<boolean | null> => updateSearchViews(client, target).catch(() => null);
  const texts = migrations.map(({ up }) => String(up)).filter((text) => NEEDS_NO_VIEW.test(text));
  const words = new Set(texts.flatMap((text) => text.toLowerCase().split(/\W+/)));
  try {
    if (texts.length > 0)
      await dropSearchViews(client, target.schema, (table) => words.has(table.toLowerCase()));
    await migrate().catch(async (error: unknown) => {
      if (!isCausedByView(error)) throw error;
      await dropSearchViews(client, target.schema, () => true);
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
