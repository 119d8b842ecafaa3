import pg from 'pg';
import { failIf, hasFailedWith } from './fail-if.ts';
import { setConfig } from './own-work.ts';
import type { Statement } from './statement.ts';

/** The setting that has the bound tenant's value in adopted tables. It is part of a stored format. */
export const KEY_SETTING = 'leasehold.key';

export const TABLES_CHANGED = 'leasehold: the adopted schema has changed, and is checked again';

/** Whether a statement failed because the last isolation check may no longer hold. */
export const isAdoptedSchemaChange = (error: Error): boolean =>
  hasFailedWith(error, TABLES_CHANGED);

/**
 * The relations that a team's migration could open to requests between two isolation checks: those
 * that no policy guards, and those of the `schemas` that are newer than the check.
 */
export interface WatchedRelations {
  oids: number[];
  schemas: string[];
  newestOid: number;
}

/** SQL for whether the role has any right on the relation's rows. */
export const hasAnyRight = (role: string, relation: string): string =>
  `(pg_catalog.has_any_column_privilege(${role}, ${relation}, 'select, insert, update')
    or pg_catalog.has_table_privilege(${role}, ${relation}, 'delete, truncate'))`;

const namespaceOf = (schema: string): string =>
  `pg_catalog.to_regnamespace(${pg.escapeLiteral(pg.escapeIdentifier(schema))})`;

/** SQL for the sum of some system columns, over the watched relations that the session may use. */
function sumOverWatched({ oids, schemas, newestOid }: WatchedRelations, columns: string[]): string {
  const terms = columns.map((name) => `${name}::pg_catalog.text::pg_catalog.int8`);
  return `(
    select coalesce(pg_catalog.sum(${terms.join(' + ')}), 0) from (
      select ${columns.join(', ')} from pg_catalog.pg_class where oid = any ('{${oids.join()}}')
      union all select ${columns.join(', ')} from pg_catalog.pg_class
      where oid > '${newestOid}' and relkind in ('r', 'p', 'v', 'm', 'f')
        and relnamespace in (${schemas.map(namespaceOf).join(', ')})) c
    where ${hasAnyRight('current_user', 'oid')})`;
}

/** SQL for a number that changes when a watched relation that the session may use is made or altered. */
export const watchedDigest = (watched: WatchedRelations): string =>
  sumOverWatched(watched, ['oid', 'xmin']);

/** What an isolation check has found out about the adopted schema. */
export interface AdoptedSchemaState {
  name: string;
  watched: WatchedRelations;
  /** What `watchedDigest` gave just before the check. */
  digest: string;
  /** The rest of the search path, as SQL: where extensions are, and what the team's functions expect. */
  laterPath: string[];
  /**
   * Whether requests keep their rights on a relation that loses its guard. That is so for a listed
   * view that is replaced, and for a table with grants to `PUBLIC` during `adopt undo`.
   */
  mayLoseGuards: boolean;
}

/** What a tenant with a key sends besides the ordinary binding. */
export class AdoptedBinding {
  /** Makes unqualified names resolve as in this binding, for the rest of the transaction. */
  readonly setSearchPath: Statement;
  /**
   * Sent after each statement. A relation can lose its guard between the binding and the moment that
   * the statement locks it. This then fails, so that the statement's rows and writes are discarded.
   */
  readonly afterEach: readonly Statement[];
  readonly #text: string;

  /** `schemas` are the adopted schema and the managed one, in the order that they are searched. */
  constructor(schemas: readonly string[], state: AdoptedSchemaState) {
    const { name, watched, digest, laterPath, mayLoseGuards } = state;
    const path = [...schemas.map(pg.escapeIdentifier), 'pg_temp', ...laterPath].join(', ');
    const setPath = setConfig('search_path', pg.escapeLiteral(path), 'transaction');
    const steps = [
      failIf(`${watchedDigest(watched)} <> ${digest}`, TABLES_CHANGED),
      setConfig(KEY_SETTING, '$1', 'transaction'),
      // The policies of a long chain of parents look so costly that JIT compiles them, which takes
      // far longer than the query.
      setConfig('jit', `'off'`, 'transaction'),
      setPath,
    ];
    this.#text = `select where pg_catalog.num_nulls(${steps.join(', ')}) is null`;
    this.setSearchPath = { text: `select ${setPath}`, prepare: true };
    const verify = `select where case when ${sumOverWatched(watched, ['oid', 'xmin', 'xmax'])} <> ${digest}
      then not leasehold_adoption.assert_guarded(${pg.escapeLiteral(name)}) end`;
    this.afterEach = mayLoseGuards ? [{ text: verify, prepare: true }] : [];
  }

  statementFor(key: string): Statement {
    return { text: this.#text, values: [key], prepare: true };
  }
}
