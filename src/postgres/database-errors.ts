import pg from 'pg';
import { LeaseholdError, messageOf } from '../errors.ts';

/** Raised by the binding when the tenant is not in the placement, is fenced there, or is paused. */
export const NOT_RESIDENT = 'LH001';
/** Raised by the binding when the login may not use the schema that holds the extensions. */
export const EXTENSIONS_CLOSED = 'LH002';
/** A search view does not fit its table any more. */
export const STALE_SEARCH_VIEW = 'LH003';
export const NO_SUCH_STATEMENT = '26000';
const NO_SUCH_DATABASE = '3D000';
const PROTOCOL_VIOLATION = '08P01';
const ACTIVE_SQL_TRANSACTION = '25001';
const INVALID_TRANSACTION_TERMINATION = '2D000';
export const READ_ONLY_TRANSACTION = '25006';
export const IN_FAILED_TRANSACTION = '25P02';
export const QUERY_CANCELED = '57014';
export const INSUFFICIENT_PRIVILEGE = '42501';
export const NO_SUCH_TABLE = '42P01';
export const IDLE_SESSION_TIMEOUT = '57P05';
export const LOCK_NOT_AVAILABLE = '55P03';

/** Advice for when a tenant's data is not where the registry says, as after a registry restore. */
export const attachRemedy = (tenant: string): string =>
  `If the registry was restored, run \`leasehold tenants attach ${tenant}\`. \`leasehold doctor\` shows where its data is.`;

/** The error's `code`: a five-character SQLSTATE, a system error's name or a Leasehold code. */
export function sqlStateOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

/** The error, its `cause`, the cause of that, and so on. */
export function causesOf(error: unknown): unknown[] {
  const chain = [error];
  let cause = (error as Error | undefined)?.cause;
  while (cause && !chain.includes(cause)) {
    chain.push(cause);
    cause = (cause as Error).cause;
  }
  return chain;
}

/** Whether a statement failed because it cannot run in a transaction block, or tried to commit. */
export const needsNoTransaction = (error: unknown): boolean =>
  [ACTIVE_SQL_TRANSACTION, INVALID_TRANSACTION_TERMINATION].includes(sqlStateOf(error) ?? '');

/**
 * Whether a prepared statement is missing, or a migration has changed its result columns. Either
 * way it works again once it is prepared again.
 */
export function isStalePlan(error: unknown): boolean {
  if (!(error instanceof pg.DatabaseError)) return false;
  return error.code === NO_SUCH_STATEMENT || error.routine === 'RevalidateCachedQuery';
}

/** Whether this is the error with which PgBouncer in statement mode refuses a BEGIN. */
export const refusesTransactions = (error: unknown): boolean =>
  sqlStateOf(error) === PROTOCOL_VIOLATION && messageOf(error).includes('statement pooling');

/** Whether a connect failed because the server offers no TLS. `pg` gives that error no code. */
export const lacksTls = (error: unknown): boolean =>
  messageOf(error).includes('does not support SSL');

const REASONS: Record<string, string> = {
  '28P01': 'it refused the password',
  '28000': 'it refused the login',
  '28L01': 'its way of logging in is weaker than channel_binding or require_auth allows',
  '3D000': 'it does not exist',
  '42501': 'the login may not connect to it. Run `leasehold doctor`',
  '53300': 'it has too many clients',
  '57P03': 'its server is starting or stopping',
  ECONNREFUSED: 'its server refused the connection',
  ENOTFOUND: 'its host name is unknown',
};

/**
 * The error for a failed connect. HTTP clients see its message, so the host, database and login
 * appear only in `cause`.
 */
export function unreachable(cause: unknown): LeaseholdError {
  const code = sqlStateOf(cause);
  const withoutCode = lacksTls(cause)
    ? "its server offers no TLS, which the connection string's sslmode or channel_binding requires"
    : 'no answer';
  const reason = REASONS[code ?? ''] ?? (code ? `connecting failed with ${code}` : withoutCode);
  const message = `The database cannot be reached: ${reason}.`;
  return new LeaseholdError('TENANT_UNAVAILABLE', message, { cause });
}

/**
 * Whether a connect failed because the database does not exist. PgBouncer reports that as a
 * protocol violation, so its message is checked.
 */
export function isMissingDatabase(error: unknown): boolean {
  const cause = (error as Error | undefined)?.cause ?? error;
  if (sqlStateOf(cause) === NO_SUCH_DATABASE) return true;
  return (
    sqlStateOf(cause) === PROTOCOL_VIOLATION &&
    /database ".*" does not exist/.test(messageOf(cause))
  );
}

/** Whether the error means that a tenant's database could not be reached, or stopped answering. */
export const isUnavailable = (error: unknown): error is LeaseholdError =>
  error instanceof LeaseholdError && error.code === 'TENANT_UNAVAILABLE';

export function connectionLost(cause: unknown): LeaseholdError {
  const message =
    'The connection to the database was lost. A write that was under way may or may not be stored.';
  return new LeaseholdError('TENANT_UNAVAILABLE', message, { cause });
}

export function readOnly(cause?: unknown): LeaseholdError {
  const detail = cause ? ` PostgreSQL says: ${messageOf(cause)}` : '';
  const message = `A write was tried on a read-only context, transaction or entity.${detail}`;
  return new LeaseholdError('READ_ONLY', message, { cause });
}

export const isLockTimeout = (error: unknown): boolean => sqlStateOf(error) === LOCK_NOT_AVAILABLE;
