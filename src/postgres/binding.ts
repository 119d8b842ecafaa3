import pg from 'pg';
import type { Requester } from '../scheduling/fair-queue.ts';
import type { Endpoint } from './endpoint.ts';
import type { Replicas } from './replicas.ts';
import type { Statement } from './statement.ts';

/** All that a session needs to reach one placement. Its residents share it. */
export interface PlacementAccess {
  readonly endpoint: Endpoint;
  readonly replicas: Replicas | undefined;
  readonly schema: string | null;
  /** Whether Leasehold's catalog and policies are installed there. */
  readonly managed: boolean;
  /** A comment for the end of prepared statements. It differs wherever a text could mean other tables. */
  scope: string;
  /** Throws or rejects if the placement must not serve that tenant. Returns a promise only while unknown. */
  admit(requester: Requester, tenantKey: string): Promise<void> | undefined;
  /** Makes the next `admit` check the placement again. */
  recheck(): void;
}

/** A pooler may share prepared statements by their text, so the scope has to be part of it. */
export const scopeComment = (scope: string): string => `\n/* ${scope} */`;

/** The tenant that the current transaction is bound to, as SQL. Null when there is none. */
export const CURRENT_TENANT = `nullif(current_setting('leasehold.tenant', true), '')::uuid`;

/**
 * Undoes whatever a statement can leave on a connection. It runs before the Sync that ends the
 * transaction, so that behind PgBouncer it reaches the same server connection. Deferred triggers
 * fire first, while the tenant is still bound.
 */
export const SCRUB_BODY = `begin
  set constraints all immediate;
  execute 'close all';
  discard temp;
  discard sequences;
  unlisten *;
  perform pg_catalog.pg_advisory_unlock_all();
  reset role;
  reset all;
end`;

/** `reset all` goes back to the database's encoding, which a pooler then takes for the client's. */
const KEEP_ENCODING = `pg_catalog.set_config('client_encoding', 'UTF8', false)`;

const SCRUB: Statement = {
  text: `select leasehold_catalog.scrub(), ${KEEP_ENCODING}`,
  prepare: true,
};
const SCRUB_UNMANAGED: Statement = {
  text: `do $$begin ${SCRUB_BODY}; perform ${KEEP_ENCODING}; end$$`,
  prepare: true,
};

export const scrubFor = (route: PlacementAccess): Statement =>
  route.managed ? SCRUB : SCRUB_UNMANAGED;

/** PostgreSQL's own defaults, which the ORM's parsers and the lexer depend on. */
export const TEXT_FORMATS = {
  datestyle: 'ISO',
  intervalstyle: 'postgres',
  extra_float_digits: '1',
  bytea_output: 'hex',
  standard_conforming_strings: 'on',
};

const setLocal = (name: string, value: string): string =>
  `pg_catalog.set_config('${name}', ${value}, true)`;

const READ_ONLY = setLocal('transaction_read_only', `'on'`);

export const SET_READ_ONLY: Statement = { text: `select ${READ_ONLY}`, prepare: true };

function bindingTexts(...calls: string[]): { readWrite: string; readOnly: string } {
  const formats = Object.entries(TEXT_FORMATS).map(([name, value]) => setLocal(name, `'${value}'`));
  const all = [...calls, ...formats].join(', ');
  return { readWrite: `select ${all}`, readOnly: `select ${READ_ONLY}, ${all}` };
}

const BIND = bindingTexts('leasehold_catalog.bind($1, $2, $3)');
const BIND_UNMANAGED = bindingTexts(
  setLocal('statement_timeout', '$1'),
  setLocal('search_path', `coalesce($2, pg_catalog.current_setting('search_path'))`),
);

/** Binds the rest of the transaction to the tenant. Nothing of it outlives the transaction. */
export function bindingFor(
  { managed, schema }: PlacementAccess,
  tenantKey: string,
  timeoutMs: number,
  readOnly: boolean,
): Statement {
  const texts = managed ? BIND : BIND_UNMANAGED;
  const values = managed
    ? [tenantKey, schema, String(timeoutMs)]
    : [String(timeoutMs), schema && pg.escapeIdentifier(schema)];
  return { text: readOnly ? texts.readOnly : texts.readWrite, values, prepare: true };
}
