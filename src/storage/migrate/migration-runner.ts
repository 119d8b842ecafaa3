import type { Migration } from '../../modules/define-module.ts';
import { transactionCommand } from '../../postgres/classify-statement.ts';
import {
  IN_FAILED_TRANSACTION,
  needsNoTransaction,
  sqlStateOf,
} from '../../postgres/database-errors.ts';
import { inTransaction } from '../../postgres/in-transaction.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { otherExtensionSchemas } from '../catalog/extension-schemas.ts';
import { ownerSearchPath } from '../../postgres/search-path.ts';
import { splitStatements } from '../../postgres/split-statements.ts';
import { firstWords } from '../../postgres/sql-lexer.ts';
import type { Row } from '../../postgres/statement.ts';
import { EXEMPTIONS } from './exempt-policies.ts';
import { withLockTimeoutFor } from './lock-timeout.ts';
import { withPolicyGuard } from './policy-guard.ts';
import { ExtensionGuard } from './extension-guard.ts';

/**
 * Statements that are sent without the policy guard and the extension guard. They name no table,
 * and some of them must come before every query of their transaction.
 */
const SESSION_COMMANDS = new Set(['set', 'reset', 'savepoint', 'release', 'rollback']);
/** These can run any number of other statements. */
const PROCEDURAL = new Set(['do', 'call', 'select', 'with', 'values']);
/** Matches the other statements that can change what a trigger does, or when it fires. */
const DEFINING = /^(create (?!(unique )?index\b)|alter |comment )/;

const STATE = `
  select ${otherExtensionSchemas('$1::text', '$2')} as others, current_setting('search_path') as path,
    current_setting('leasehold.maintenance', true) = 'on' as maintaining,
    array(select sql from (${EXEMPTIONS}) exemptions) as exemptions`;

interface State {
  /** The extension schemas, but for the placement's own. */
  others: string[];
  path: string;
  maintaining: boolean | null;
  exemptions: string[];
}

/**
 * Runs migrations in one placement, a statement at a time. Before each statement it makes sure that
 * names resolve only to the placement and to extensions, and that no policy hides a row.
 */
export class MigrationRunner {
  readonly #client: OwnerSession;
  readonly #schema: string;
  /** The search paths that this class has set. */
  readonly #ownPaths: Set<string>;
  readonly #extensionGuard: ExtensionGuard;
  /**
   * The search path after RESET. If the path is neither this one nor one of `#ownPaths`, the
   * migration has set it, and it is left unchanged.
   */
  #defaultPath: string | undefined;
  /** The last query queued. A migration's queries run in turn, even if it does not await them. */
  #tail: Promise<unknown> = Promise.resolve();
  readonly #beforeCommit: () => Promise<void>;

  /**
   * A migration with `transaction: false` commits as it goes. `beforeCommit` is called at the end of
   * each of its transactions that may have defined something.
   */
  constructor(client: OwnerSession, schema: string, beforeCommit: () => Promise<void>) {
    this.#beforeCommit = beforeCommit;
    this.#client = client;
    this.#schema = schema;
    this.#ownPaths = new Set([ownerSearchPath(schema, [])]);
    this.#extensionGuard = new ExtensionGuard(client, schema);
  }

  async run({ up }: Migration): Promise<void> {
    // Discards any search path that the previous migration has set.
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
      for (const statement of statements) {
        const send = (): Promise<Row[]> => this.#statement(statement, values);
        rows = await withLockTimeoutFor(this.#client, statement, send);
      }
      return rows;
    };
    // PostgreSQL runs the statements of one query string in one transaction, so we do the same.
    const implicit =
      statements.length > 1 && !this.#client.inTransaction && !statements.some(transactionCommand);
    return implicit ? inTransaction(this.#client, () => this.#thenPrepareCommit(runAll)) : runAll();
  }

  async #thenPrepareCommit(work: () => Promise<Row[]>): Promise<Row[]> {
    const rows = await work();
    await this.#beforeCommit();
    return rows;
  }

  async #statement(sql: string, values: unknown[] | undefined): Promise<Row[]> {
    const send = async (): Promise<Row[]> => (await this.#client.query(sql, values)).rows;
    const words = firstWords(sql, 3);
    const [word = ''] = words;
    const client = this.#client;
    const command = transactionCommand(sql);
    if (command === 'commit') {
      // Ignored in a failed transaction, whose COMMIT only rolls it back.
      await this.#beforeCommit().catch((error: unknown) => {
        if (sqlStateOf(error) !== IN_FAILED_TRANSACTION) throw error;
      });
    }
    if (command || SESSION_COMMANDS.has(word)) return send();
    const procedural = PROCEDURAL.has(word);
    const others = await this.#prepare(procedural && /\bcreate\s+extension\b/i.test(sql));
    const commitsDefinition =
      !client.inTransaction && (procedural || DEFINING.test(words.join(' ')));
    if (others.length === 0 && !procedural && !commitsDefinition) return send();
    const run = (): Promise<Row[]> =>
      others.length > 0 ? this.#extensionGuard.run({ text: sql, values }, send, others) : send();
    const guarded = (): Promise<Row[]> =>
      procedural ? withPolicyGuard(client, this.#schema, run) : run();
    if (client.inTransaction) return guarded();
    const wholeTransaction = (): Promise<Row[]> =>
      commitsDefinition ? this.#thenPrepareCommit(guarded) : guarded();
    // The guards need a transaction to undo a statement, so we open one unless PostgreSQL forbids
    // it.
    return inTransaction(client, wholeTransaction).catch((error: unknown) => {
      if (!needsNoTransaction(error)) throw error;
      return wholeTransaction();
    });
  }

  /**
   * Exempts the owner from new policies and sets the search path. Returns the extension schemas
   * that it put there.
   */
  async #prepare(expectsExtension = false): Promise<string[]> {
    const client = this.#client;
    const { rows } = await client.query<State>(STATE, [this.#schema, expectsExtension]);
    const { others, path, maintaining, exemptions } = rows[0] as State;
    if (!maintaining) await client.query(`set leasehold.maintenance = 'on'`);
    if (exemptions.length > 0) await client.query(exemptions.join(';'));
    if (path !== this.#defaultPath && !this.#ownPaths.has(path)) return [];
    const wanted = ownerSearchPath(this.#schema, others);
    this.#ownPaths.add(wanted);
    if (path !== wanted)
      await client.query(`select set_config('search_path', $1, false)`, [wanted]);
    return others;
  }
}
