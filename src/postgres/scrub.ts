import type { PlacementAccess } from './placement-access.ts';
import type { Statement } from './statement.ts';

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
