import { LeaseholdError } from '../../errors.ts';

/** A refusal. `reason` never quotes the string: any part of a malformed one may be its password. */
export class ConnectionStringError extends LeaseholdError {
  readonly reason: string;

  constructor(reason: string) {
    super('VALIDATION_FAILED', `The connection string ${reason}`);
    this.reason = reason;
  }
}
