import { LeaseholdError, messageOf } from '../errors.ts';

/** Fails an operation, but keeps a result that says which parts of it succeeded. */
export class PartialFailure extends LeaseholdError {
  readonly result: object;

  constructor(message: string, result: object) {
    super('PROVISIONING_FAILED', message);
    this.result = result;
  }
}

/**
 * Thrown by a handler that can neither finish nor undo its work now. The operation is queued again.
 */
export class ResumeLater extends Error {
  constructor(cause: unknown) {
    super(messageOf(cause), { cause });
  }
}
