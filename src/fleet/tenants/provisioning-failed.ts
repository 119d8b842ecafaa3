import { LeaseholdError, messageOf } from '../../errors.ts';
import { sqlStateOf } from '../../postgres/database-errors.ts';

export function provisioningFailed(id: string, cause: unknown): LeaseholdError {
  // A wrong password or database name is no outage: trying again would not help.
  const misconfigured = /^(28...|3D000|42501)$/.test(
    sqlStateOf((cause as Error | null)?.cause) ?? '',
  );
  if (cause instanceof LeaseholdError && cause.statusCode !== 500 && !misconfigured) return cause;
  const message = `The storage of tenant ${id} could not be set up: ${messageOf(cause)}`;
  return new LeaseholdError('PROVISIONING_FAILED', message, { cause });
}
