import pg from 'pg';
import type { Claim } from '../scheduling/fair-queue.ts';
import type { Endpoint } from './endpoint.ts';
import type { Replicas } from './replicas.ts';
import type { Statement } from './statement.ts';

/** All that a session needs to reach one placement. Its residents share it. */
export interface Route {
  readonly endpoint: Endpoint;
  readonly replicas: Replicas | undefined;
  readonly schema: string | null;
  /** Whether Leasehold's catalog and policies are installed there. */
  readonly managed: boolean;
  /** Differs wherever the same text could mean other tables or columns. */
  readonly scope: string;
  /** Throws or rejects if the placement must not serve. Returns a promise only while unknown. */
  admit(claim: Claim): Promise<void> | undefined;
}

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

const SCRUB: Statement = { text: 'select leasehold_catalog.scrub()', key: 'scrub' };
const SCRUB_UNMANAGED: Statement = { text: `do $$${SCRUB_BODY}$$`, key: 'scrub unmanaged' };

export const SET_READ_ONLY: Statement = {
  text: `select set_config('transaction_read_only', 'on', true)`,
  key: 'read only',
};

export const scrubFor = (route: Route): Statement => (route.managed ? SCRUB : SCRUB_UNMANAGED);

/** Binds the rest of the transaction to the tenant. Nothing of it outlives the transaction. */
export function bindingFor(route: Route, tenantKey: string, timeoutMs: number): Statement {
  if (route.managed) {
    return {
      text: 'select leasehold_catalog.bind($1, $2, $3)',
      key: 'bind',
      values: [tenantKey, route.schema, String(timeoutMs)],
    };
  }
  return {
    text: `select set_config('statement_timeout', $1, true),
      set_config('search_path', coalesce($2, current_setting('search_path')), true)`,
    key: 'bind unmanaged',
    values: [String(timeoutMs), route.schema && pg.escapeIdentifier(route.schema)],
  };
}
