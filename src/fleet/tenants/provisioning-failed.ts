import { LeaseholdError, messageOf } from '../../errors.ts';
import { sqlStateOf } from '../../postgres/database-errors.ts';

/** The SQLSTATEs of a refused login, an unknown database and a missing privilege. */
const MISCONFIGURED = /^(28...|3D000|42501)$/;

/**
 * Wraps a failure to set up storage as `PROVISIONING_FAILED`. A `LeaseholdError` with a status
 * other than 500, such as a conflict or an outage, is returned as it is.
 */
export function provisioningFailed(id: string, cause: unknown): LeaseholdError {
  // A wrong password or database name is not reported as an outage, because a retry would not help.
  const misconfigured = MISCONFIGURED.test(sqlStateOf((cause as Error | null)?.cause) ?? '');
  if (cause instanceof LeaseholdError && cause.statusCode !== 500 && !misconfigured) return cause;
  const message = `The storage of tenant ${id} could not be set up: ${messageOf(cause)}`;
  return new LeaseholdError('PROVISIONING_FAILED', message, { cause });
}
