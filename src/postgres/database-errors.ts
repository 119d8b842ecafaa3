import { LeaseholdError, messageOf } from '../errors.ts';

/** Raised by the binding when the tenant does not live in the placement, or is fenced off. */
export const NOT_RESIDENT = 'LH001';
/** Raised by the binding when the login may not use the schema that holds the extensions. */
export const EXTENSIONS_CLOSED = 'LH002';
export const NO_SUCH_STATEMENT = '26000';
const NO_SUCH_DATABASE = '3D000';
export const READ_ONLY_TRANSACTION = '25006';
export const QUERY_CANCELED = '57014';

/** What mends a tenant whose data is not where the registry says, as after a restore of the registry. */
export const attachRemedy = (tenant: string): string =>
  `If the registry was restored, run \`leasehold tenants attach ${tenant}\`. \`leasehold doctor\` shows where its data is.`;

/** PostgreSQL's five-character code, or a system error's name. */
export function sqlStateOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

/** The statement cannot run in a transaction block, or a procedure in it wants to commit. */
export const needsNoTransaction = (error: unknown): boolean =>
  ['25001', '2D000'].includes(sqlStateOf(error) ?? '');

/** What PgBouncer answers to BEGIN in statement mode. */
export const refusesTransactions = (error: unknown): boolean =>
  sqlStateOf(error) === '08P01' && messageOf(error).includes('statement pooling');

const REASONS: Record<string, string> = {
  '28P01': 'it refused the password',
  '28000': 'it refused the login',
  '3D000': 'it does not exist',
  '42501': 'the login may not connect to it',
  '53300': 'it has too many clients',
  '57P03': 'its server is starting or stopping',
  ECONNREFUSED: 'its server refused the connection',
  ENOTFOUND: 'its host name is unknown',
};

/** The message reaches clients, so it names no host, database or login. `cause` has those. */
export function unreachable(cause: unknown): LeaseholdError {
  const code = sqlStateOf(cause);
  const reason = REASONS[code ?? ''] ?? (code ? `connecting failed with ${code}` : 'no answer');
  const message = `The database cannot be reached: ${reason}.`;
  return new LeaseholdError('TENANT_UNAVAILABLE', message, { cause });
}

/** Whether a connection failed for want of its database. PgBouncer reports that with another code. */
export function isMissingDatabase(error: unknown): boolean {
  const cause = (error as Error | undefined)?.cause ?? error;
  if (sqlStateOf(cause) === NO_SUCH_DATABASE) return true;
  return sqlStateOf(cause) === '08P01' && /database ".*" does not exist/.test(messageOf(cause));
}

export function connectionLost(cause: unknown): LeaseholdError {
  const message =
    'The connection to the database was lost. A write that was under way may or may not be stored.';
  return new LeaseholdError('TENANT_UNAVAILABLE', message, { cause });
}

export function readOnly(cause?: unknown): LeaseholdError {
  const message = 'A write was tried on a read-only context, transaction or entity.';
  return new LeaseholdError('READ_ONLY', message, { cause });
}
