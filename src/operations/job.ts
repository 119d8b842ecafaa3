import type { Progress } from '../registry/operations/operation.ts';

/** What the work of an operation is given. After a crash it runs again, possibly elsewhere. */
export interface Job<State> {
  /** The operation's id, which stays the same across runs. */
  id: string;
  /** Aborts when this run must stop, so that another can take over: throw, and undo nothing. */
  signal: AbortSignal;
  /** The last checkpoint, after a crash too. */
  state: State | undefined;
  /** Stores JSON durably, and sets `state`. */
  checkpoint(state: State): Promise<void>;
  /** Cheap to call often: it is written to the registry now and then. */
  progress(progress: Progress): void;
}
