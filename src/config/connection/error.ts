import { LeaseholdError } from '../../errors.ts';

/**
 * An invalid connection string. `reason` never quotes the string, because any part of a malformed
 * string could be its password.
 */
export class ConnectionStringError extends LeaseholdError {
  readonly reason: string;

  constructor(reason: string) {
    super('VALIDATION_FAILED', `The connection string ${reason}`);
    this.reason = reason;
  }
}
