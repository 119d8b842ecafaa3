import { setMaxListeners } from 'node:events';
import { LeaseholdError, messageOf } from '../../errors.ts';
import type { Runtime } from '../runtime.ts';
import type { Job, Progress } from './job.ts';
import type { OperationStore } from './operation-store.ts';
import { PartialFailure, Unfinished, type Attempt, type Outcome } from './operation.ts';
import { perform, tidyAfter } from './perform.ts';

const PROGRESS_MS = 200;
/** Another instance may hold the lock for a moment, to see whether anyone does. */
const LOCK_WAIT_MS = 2000;

/** Held for as long as an instance works on the operation. */
export const operationLock = (id: string): string => `operation ${id}`;

/**
 * Runs an operation and stores its outcome. An attempt that is cut short stores none: it lets go
 * of the lock as a killed instance would, and the operation is found and queued again.
 */
export function runAttempt(
  runtime: Runtime,
  store: OperationStore,
  attempt: Attempt,
  closing: AbortSignal,
): Promise<void> {
  return runtime.locks.hold(operationLock(attempt.id), LOCK_WAIT_MS, async (lost) => {
    const overtaken = new AbortController();
    const signal = AbortSignal.any([closing, lost, overtaken.signal]);
    setMaxListeners(0, signal);
    let progress: Progress | undefined;
    let saved: Progress | undefined;
    const save = async (state?: unknown): Promise<void> => {
      if (!(await store.save(attempt, { state, progress: (saved = progress) })))
        overtaken.abort(new LeaseholdError('CONFLICT', 'Another instance has taken over.'));
    };
    const job: Job<unknown> = {
      id: attempt.id,
      signal,
      state: attempt.state ?? undefined,
      async checkpoint(state) {
        // Nobody can tell whether a checkpoint without an answer was stored, except by reading it.
        await save(state).catch((error: unknown) => overtaken.abort(error));
        overtaken.signal.throwIfAborted();
        job.state = state;
      },
      progress: (next) => void (progress = { ...next }),
    };
    let saving: Promise<unknown> | undefined;
    const reporter = setInterval(() => {
      if (progress === saved) return;
      saving ??= save()
        .catch(() => {})
        .finally(() => (saving = undefined));
    }, PROGRESS_MS);
    let outcome: Outcome;
    try {
      await save();
      signal.throwIfAborted();
      outcome = { result: await perform({ ...runtime, signal }, attempt, job), error: null };
    } catch (error) {
      if (signal.aborted || error instanceof Unfinished || isRegistryOutage(error)) throw error;
      outcome = failure(error);
      const { id: operation, kind, tenant } = attempt;
      runtime.log.error({ operation, kind, tenant, cause: messageOf(error) }, 'operation failed');
    } finally {
      clearInterval(reporter);
    }
    if (await store.finish(attempt, outcome, progress)) await tidyAfter(runtime, attempt);
  });
}

const isRegistryOutage = (error: unknown): boolean =>
  error instanceof LeaseholdError && error.code === 'REGISTRY_UNAVAILABLE';

function failure(error: unknown): Outcome {
  const code = error instanceof LeaseholdError ? error.code : 'PROVISIONING_FAILED';
  const result = error instanceof PartialFailure ? error.result : null;
  return { result, error: { code, message: messageOf(error) } };
}
