import { LeaseholdError, messageOf } from '../errors.ts';

/** A failure that has a report. */
export class PartialFailure extends LeaseholdError {
  readonly result: object;

  constructor(message: string, result: object) {
    super('PROVISIONING_FAILED', message);
    this.result = result;
  }
}

/** Thrown by work that can neither be finished nor undone now. The operation is run again. */
export class ResumeLater extends Error {
  constructor(cause: unknown) {
    super(messageOf(cause), { cause });
  }
}
