import { LRUCache } from 'lru-cache';
import { changesRows } from './classify-statement.ts';
import { NO_SUCH_TABLE, sqlStateOf, STALE_SEARCH_VIEW } from './database-errors.ts';
import { shapeOf } from './statement-shape.ts';
import type { Statement } from './statement.ts';

/*
 * Under row-level security PostgreSQL uses an index, or a column's statistics, only for operators
 * that are marked leakproof. Most that search are not. A *search view* shows the bound tenant's rows
 * of one table without a policy, and a statement that may search that table is sent to the view.
 *
 * The table and the view each hold isolation alone, so the choice between them changes only speed.
 * If a statement fails on a view it is sent again on the table, and the handler gets that outcome.
 */

/** The schema of a database's search views. */
export const SEARCH_SCHEMA = 'leasehold_search';
/** The policy that marks a table which should have a search view. It allows nothing. */
export const SEARCH_POLICY = 'leasehold_search';

export interface SearchView {
  table: string;
  /** The view's name as SQL with its schema, or a subquery on it. */
  view: string;
  /** The columns of those indexes that the policy may keep a condition from using. */
  columns: string[];
}

const MAX_UNFIT_STATEMENTS = 200;
/** A longer statement is not looked at, because that would hold up the event loop. */
const MAX_TEXT_LENGTH = 200_000;
const HAS_CONDITION = /\b(?:where|join|having)\b/i;

/** The errors of connections, conflicts, resources, locks and cancels. None quotes a row. */
const NOT_ABOUT_ROWS = /^(?:08|25|40|53|55P03|57)/;
/** The errors of SQL that a view cannot run, such as a `group by` that relies on a primary key. */
const UNFIT = new RegExp(`^(?:42|0A000|${STALE_SEARCH_VIEW})`);

/** Whether the statement might not fail, or fail otherwise, on the tables themselves. */
export const mayBlameSearchView = (error: Error): boolean =>
  !NOT_ABOUT_ROWS.test(sqlStateOf(error) ?? '');

/** The search views of one placement. */
export class SearchViews {
  readonly #byTable: ReadonlyMap<string | undefined, SearchView>;
  /** The statements that the views have refused, by their text without values. */
  #unfit: LRUCache<string, true> | undefined;

  readonly #readsOnly: boolean;

  /** With `readsOnly`, a statement that writes stays on the tables. */
  constructor(views: readonly SearchView[], { readsOnly = false } = {}) {
    this.#readsOnly = readsOnly;
    this.#byTable = new Map(views.map((view) => [view.table, view]));
  }

  /** The statement's text with views in place of the tables that it may search, if there are any. */
  reroute(statement: Statement): string | undefined {
    const { text, label = text, parts } = statement;
    if (parts || text.length > MAX_TEXT_LENGTH || !HAS_CONDITION.test(text)) return undefined;
    const { sources, namesInConditions, needsTables } = shapeOf(statement);
    if (this.#readsOnly && changesRows(text)) return undefined;
    if (needsTables || this.#unfit?.has(label)) return undefined;
    let rerouted = '';
    let copiedTo = 0;
    for (const { name, start, written, hasAlias } of sources) {
      const search = this.#byTable.get(name);
      if (!search?.columns.some((column) => namesInConditions.has(column))) continue;
      rerouted += `${text.slice(copiedTo, start)} ${search.view} ${hasAlias ? '' : `as ${written}`}`;
      copiedTo = start + written.length;
    }
    return rerouted ? rerouted + text.slice(copiedTo) : undefined;
  }

  /**
   * Called for a statement that has failed on the views and succeeded on the tables. If it always
   * will, it is not tried on the views again.
   */
  noteFailure({ text, label }: Statement, error: Error): void {
    const code = sqlStateOf(error) ?? '';
    // A migration may have dropped the view for a moment.
    if (!UNFIT.test(code) || code === NO_SUCH_TABLE) return;
    this.#unfit ??= new LRUCache({ max: MAX_UNFIT_STATEMENTS });
    this.#unfit.set(label ?? text, true);
  }
}
