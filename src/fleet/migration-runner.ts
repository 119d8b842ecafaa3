import pg from 'pg';
import type { Migration } from '../modules/define-module.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { PUBLIC_HAS_EXTENSIONS, PUBLIC_SHADOWS } from '../postgres/search-path.ts';
import { splitStatements } from '../postgres/split-statements.ts';
import { firstWords } from '../postgres/sql-lexer.ts';
import { transactionCommand, type Row } from '../postgres/statement.ts';
import { FORCED_TABLES, RESTRICTIVE_POLICIES, type Exemption } from './exempt-policies.ts';
import { updateShadows } from './maintain-placement.ts';
import { inTransaction } from './owner-client.ts';
import { PublicGuard } from './public-guard.ts';

/** These name no table, and some must come before any query of their transaction. */
const SESSION_COMMANDS = new Set(['set', 'reset', 'savepoint', 'release', 'rollback']);
/** These can run any number of other statements. */
const PROCEDURAL = new Set(['do', 'call', 'select']);

const EXEMPTIONS = `${RESTRICTIVE_POLICIES} union all ${FORCED_TABLES}`;

const STATE = `
  select ${PUBLIC_HAS_EXTENSIONS} and $1::text <> 'public' as extensions, current_setting('search_path') as path,
    current_setting('leasehold.maintenance', true) = 'on' as maintaining,
    array(select sql from (${EXEMPTIONS}) exemptions) as exemptions`;

/** The tables that this transaction has begun to change. */
const CHANGED_TABLES = `
  select relation::text from pg_locks where pid = pg_backend_pid() and mode = 'RowExclusiveLock'`;

interface State {
  extensions: boolean;
  path: string;
  maintaining: boolean | null;
  exemptions: string[];
}

/**
 * Runs migrations in one placement, a statement at a time. Before each it sees to two things: names
 * resolve only in the placement and its extensions, and no policy hides a row.
 */
export class MigrationRunner {
  readonly #client: OwnerSession;
  readonly #schema: string;
  readonly #ownPath: string;
  readonly #pathWithExtensions: string;
  /** What RESET goes back to. Any other path that is not one of the two above is the migration's choice. */
  #defaultPath: string | undefined;
  #guard: Promise<PublicGuard | undefined> | undefined;
  #tail: Promise<unknown> = Promise.resolve();

  constructor(client: OwnerSession, schema: string) {
    this.#client = client;
    this.#schema = schema;
    this.#ownPath = pg.escapeIdentifier(schema);
    this.#pathWithExtensions = `${this.#ownPath}, ${PUBLIC_SHADOWS}, public`;
  }

  async run({ up }: Migration): Promise<void> {
    // A search path that the migration before has chosen ends with it.
    await this.#client.query('reset search_path');
    const { rows } = await this.#client.query<{ search_path: string }>('show search_path');
    this.#defaultPath = rows[0]?.search_path;
    const query = <R>(sql: string, values?: unknown[]): Promise<R[]> => {
      const rows = this.#tail.then(() => this.#script(sql, values));
      this.#tail = rows.catch(() => {});
      return rows as Promise<R[]>;
    };
    await (typeof up === 'string' ? query(up) : up({ query }));
    await this.#tail;
    await this.#prepare();
  }

  async #script(sql: string, values: unknown[] | undefined): Promise<Row[]> {
    const statements = values?.length ? [sql] : splitStatements(sql);
    const runAll = async (): Promise<Row[]> => {
      let rows: Row[] = [];
      for (const statement of statements) rows = await this.#statement(statement, values);
      return rows;
    };
    // PostgreSQL makes one transaction of the statements in one text.
    const implicit =
      statements.length > 1 && !this.#client.inTransaction && !statements.some(transactionCommand);
    return implicit ? inTransaction(this.#client, runAll) : runAll();
  }

  async #statement(sql: string, values: unknown[] | undefined): Promise<Row[]> {
    const send = async (): Promise<Row[]> => (await this.#client.query(sql, values)).rows;
    const [word = ''] = firstWords(sql, 1);
    if (transactionCommand(sql) || SESSION_COMMANDS.has(word)) return send();
    const guard = await this.#prepare();
    const run = (): Promise<Row[]> => guard?.run(word, send) ?? send();
    return PROCEDURAL.has(word) ? this.#watchingPolicies(run) : run();
  }

  /** Gives the guard for the next statement, if that needs one. */
  async #prepare(): Promise<PublicGuard | undefined> {
    const client = this.#client;
    const { rows } = await client.query<State>(STATE, [this.#schema]);
    const { extensions, path, maintaining, exemptions } = rows[0] as State;
    if (!maintaining) await client.query(`set leasehold.maintenance = 'on'`);
    if (exemptions.length > 0) await client.query(exemptions.join(';'));
    if (![this.#defaultPath, this.#ownPath, this.#pathWithExtensions].includes(path)) return;
    const wanted = extensions ? this.#pathWithExtensions : this.#ownPath;
    if (path !== wanted)
      await client.query(`select set_config('search_path', $1, false)`, [wanted]);
    if (!extensions) return;
    this.#guard ??= updateShadows(client, this.#schema).then(() =>
      PublicGuard.of(client, this.#schema),
    );
    return this.#guard;
  }

  /** A block that adds a policy and then changes rows gives no chance to lift the policy in between. */
  async #watchingPolicies(run: () => Promise<Row[]>): Promise<Row[]> {
    const changedTables = async (): Promise<string[]> => {
      const { rows } = await this.#client.query<{ relation: string }>(CHANGED_TABLES);
      return rows.map(({ relation }) => relation);
    };
    const before = await changedTables();
    const result = await run();
    const added = await this.#client.query<Exemption>(EXEMPTIONS, [this.#schema]);
    if (added.rows.length === 0) return result;
    const changed = (await changedTables()).filter((relation) => !before.includes(relation));
    const obstacle = added.rows.find(({ relation }) => changed.includes(relation));
    if (!obstacle) return result;
    throw new Error(
      `One statement adds ${obstacle.description} and changes rows that it may hide. Do the two in separate statements.`,
    );
  }
}
