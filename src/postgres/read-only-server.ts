import { LeaseholdError } from '../errors.ts';
import { performance } from '../timers.ts';
import { causesOf, READ_ONLY_TRANSACTION, sqlStateOf } from './database-errors.ts';
import { failIf, hasFailedWith } from './fail-if.ts';

const NO_SUCH_SETTING = 'leasehold: this server is read-only or replaced';

/** The least and the most time for which an address counts as read-only without a new check. */
const MIN_RECHECK_MS = 500;
const MAX_RECHECK_MS = 10_000;
/** Between those bounds, the time is this share of how long the address has been read-only. */
const RECHECK_SHARE = 0.1;

/** An SQL condition. It does not depend on whether the transaction itself is read-only. */
export const SERVER_IS_READ_ONLY = `(pg_catalog.pg_is_in_recovery()
  or pg_catalog.current_setting('default_transaction_read_only')::pg_catalog.bool)`;

/** An SQL expression that fails if the condition holds. */
export const refuseServerIf = (condition: string): string => failIf(condition, NO_SUCH_SETTING);

/** Sent ahead of a transaction's first statement, so that nothing runs on a demoted primary. */
export const REFUSE_READ_ONLY_SERVER = refuseServerIf(SERVER_IS_READ_ONLY);

/** Whether `refuseServerIf` raised this error. */
export const isReadOnlyRefusal = (error: unknown): boolean => hasFailedWith(error, NO_SUCH_SETTING);

/** Whether the error or one of its causes is that refusal, or a write that was refused. */
export const isCausedByReadOnly = (error: unknown): boolean =>
  causesOf(error).some(
    (cause) => isReadOnlyRefusal(cause) || sqlStateOf(cause) === READ_ONLY_TRANSACTION,
  );

export function serverIsReadOnly(cause: unknown): LeaseholdError {
  const message =
    'The database is read-only, as it is during a failover. Try again shortly. If this lasts, its address does not lead to a writable primary.';
  return new LeaseholdError('TENANT_UNAVAILABLE', message, { cause });
}

/**
 * Remembers that even a new connection to an address reaches a read-only server. For a while its
 * connections are then used as they are: reads work, and writes fail. That keeps a long failover,
 * or a database that is read-only for good, from causing a connect for each statement.
 */
export class ReadOnlyAddress {
  readonly #onBegin: () => void;
  #since = 0;
  #until = 0;

  /** `onBegin` is called when the address is found to be read-only and was not so lately. */
  constructor(onBegin: () => void) {
    this.#onBegin = onBegin;
  }

  get confirmed(): boolean {
    return this.#until > 0 && performance.now() < this.#until;
  }

  confirm(): void {
    const now = performance.now();
    if (this.#until === 0 || now - this.#until > MAX_RECHECK_MS) {
      this.#since = now;
      this.#onBegin();
    }
    const recheckMs = Math.max(MIN_RECHECK_MS, (now - this.#since) * RECHECK_SHARE);
    this.#until = now + Math.min(recheckMs, MAX_RECHECK_MS);
  }

  forget(): void {
    this.#until = 0;
  }
}
