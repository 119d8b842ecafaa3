import pg from 'pg';
import { failIf, hasFailedWith } from './fail-if.ts';
import { setConfig } from './own-work.ts';
import type { Statement } from './statement.ts';

/** The setting that has the bound tenant's value in adopted tables. It is part of a stored format. */
export const KEY_SETTING = 'leasehold.key';

const TABLES_CHANGED = 'leasehold: the adopted schema has changed, and is checked again';

/** Whether the binding failed because the last isolation check may no longer hold. */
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

/** SQL for a number that changes when a watched relation that the session may use is made or altered. */
export const watchedDigest = ({ oids, schemas, newestOid }: WatchedRelations): string => `(
  select coalesce(pg_catalog.sum(xmin::pg_catalog.text::pg_catalog.int8 + oid::pg_catalog.int8), 0) from (
    select oid, xmin from pg_catalog.pg_class where oid = any ('{${oids.join()}}')
    union all select oid, xmin from pg_catalog.pg_class
    where oid > '${newestOid}' and relkind in ('r', 'p', 'v', 'm', 'f')
      and relnamespace in (${schemas.map(namespaceOf).join(', ')})) c
  where ${hasAnyRight('current_user', 'oid')})`;

/** What an isolation check has found out about the adopted schema. */
export interface AdoptedSchemaState {
  watched: WatchedRelations;
  /** What `watchedDigest` gave just before the check. */
  digest: string;
  extensionSchemas: string[];
}

/** What a tenant with a key sends besides the ordinary binding. */
export class AdoptedBinding {
  /** Makes unqualified names resolve as in this binding, for the rest of the transaction. */
  readonly setSearchPath: Statement;
  readonly text: string;

  /** `schemas` are the adopted schema and the managed one, in the order that they are searched. */
  constructor(schemas: readonly string[], state: AdoptedSchemaState) {
    const names = [...schemas, 'pg_temp', ...state.extensionSchemas];
    const path = pg.escapeLiteral([...new Set(names)].map(pg.escapeIdentifier).join(', '));
    const setPath = setConfig('search_path', path, 'transaction');
    const steps = [
      failIf(`${watchedDigest(state.watched)} <> ${state.digest}`, TABLES_CHANGED),
      setConfig(KEY_SETTING, '$1', 'transaction'),
      // The policies of a long chain of parents look so costly that JIT compiles them, which takes
      // far longer than the query.
      setConfig('jit', `'off'`, 'transaction'),
      setPath,
    ];
    this.text = `select where pg_catalog.num_nulls(${steps.join(', ')}) is null`;
    this.setSearchPath = { text: `select ${setPath}`, prepare: true };
  }

  statementFor(key: string): Statement {
    return { text: this.text, values: [key], prepare: true };
  }
}
