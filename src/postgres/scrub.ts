import { failIf, hasFailedWith } from './fail-if.ts';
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

/**
 * The scrub without PL/pgSQL, which a new connection would have to load first. It must be sent
 * between `begin` and `commit`.
 */
export const LIGHT_SCRUB: readonly Statement[] = [
  'set constraints all immediate',
  'close all',
  'discard temp',
  'discard sequences',
  'unlisten *',
  'reset role',
  'reset all',
  `select pg_catalog.pg_advisory_unlock_all(), ${KEEP_ENCODING}`,
].map((text) => ({ text }));

/** An SQL condition on the current transaction. */
export const HAS_WRITTEN = 'pg_catalog.pg_current_xact_id_if_assigned() is not null';
/** The age of the transaction. It is sent as a double in hex, so no setting changes its form or length. */
const SECONDS_TAKEN = `pg_catalog.encode(pg_catalog.float8send(
  pg_catalog.date_part('epoch', pg_catalog.clock_timestamp() operator(pg_catalog.-) pg_catalog.now())), 'hex')`;
const WRITE_REFUSED = 'leasehold: a pipelined read has written, and is run again alone';
const REFUSE_WRITE = failIf(HAS_WRITTEN, WRITE_REFUSED);

/** Fails if the transaction has written. */
export const ASSERT_UNWRITTEN: Statement = { text: `select ${REFUSE_WRITE}` };

export const isRefusedWrite = (error: Error): boolean => hasFailedWith(error, WRITE_REFUSED);

const timingTexts = (writeCheck: string): Record<'managed' | 'unmanaged', string> => ({
  managed: `select ${SECONDS_TAKEN}, ${writeCheck}, leasehold_catalog.scrub(), ${KEEP_ENCODING}`,
  unmanaged: `select ${SECONDS_TAKEN}, ${writeCheck}`,
});

const TIMING_TEXTS = { reported: timingTexts(HAS_WRITTEN), refused: timingTexts(REFUSE_WRITE) };

/**
 * A scrub that also tells how long the transaction has taken on the server, and whether it has
 * written. If `writes` are refused, it fails instead, and so undoes them.
 */
export function timingScrubFor(
  { managed }: PlacementAccess,
  writes: 'reported' | 'refused',
  onTimed: (ms: number, hasWritten: boolean) => void,
): Statement[] {
  const texts = TIMING_TEXTS[writes];
  const timing: Statement = {
    text: managed ? texts.managed : texts.unmanaged,
    prepare: true,
    onRow: (row) => onTimed(Buffer.from(row[0] ?? '', 'hex').readDoubleBE() * 1000, row[1] === 't'),
  };
  return managed ? [timing] : [timing, SCRUB_UNMANAGED];
}
