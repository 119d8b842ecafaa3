import type { Log } from '../log.ts';
import type { OperationKind, OperationRun } from '../registry/operations/operation.ts';
import type { Registry } from '../registry/registry.ts';
import type { Job } from './job.ts';

/** Does the work of one kind of operation. */
export interface OperationHandler {
  /**
   * Returns the operation's result. After a crash it is called again, possibly on another instance.
   */
  run(operation: OperationRun, job: Job<unknown>): Promise<object>;
  /** Called once the operation has ended. Removes what was kept in case it had to run again. */
  cleanUp?(operation: OperationRun): Promise<void>;
}

export type OperationHandlers = Record<OperationKind, OperationHandler>;

/** What an instance needs to work on operations. */
export interface WorkerServices {
  readonly registry: Registry;
  readonly log: Log;
  /** This instance's `codeVersion`. */
  readonly version: string;
  readonly handlers: OperationHandlers;
}
