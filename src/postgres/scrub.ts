import type { PlacementAccess } from './placement-access.ts';
import type { Statement } from './statement.ts';

/**
 * The scrub clears the session state that a statement can leave on a connection, before another
 * lease gets that connection. It is sent ahead of the Sync that ends the transaction, so behind
 * PgBouncer it reaches the same server connection. Its first line fires the deferred triggers,
 * because they must run while the tenant is still bound.
 *
 * This text is part of a released stored format and must not change.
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

/**
 * `reset all` switches to the database's encoding, which a pooler would then remember as this
 * client's choice. So UTF-8 is set again.
 */
const KEEP_ENCODING = `pg_catalog.set_config('client_encoding', 'UTF8', false)`;

const SCRUB: Statement = {
  text: `select leasehold_catalog.scrub(), ${KEEP_ENCODING}`,
  prepare: true,
};
const SCRUB_UNMANAGED: Statement = {
  text: `do $$begin ${SCRUB_BODY}; perform ${KEEP_ENCODING}; end$$`,
  prepare: true,
};

export const scrubFor = (placement: PlacementAccess): Statement =>
  placement.managed ? SCRUB : SCRUB_UNMANAGED;
