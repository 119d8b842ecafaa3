import { setMaxListeners } from 'node:events';
import { LeaseholdError, messageOf } from '../errors.ts';
import type { OperationOutcome, OperationRun, Progress } from '../registry/operations/operation.ts';
import type { Job } from './job.ts';
import { PartialFailure, ResumeLater } from './operation-errors.ts';
import type { WorkerServices } from './services.ts';

const PROGRESS_INTERVAL_MS = 200;
/**
 * Another instance may hold the lock briefly, to test whether the operation's instance has died.
 */
const LOCK_WAIT_MS = 2000;

/** The name of the lock that an instance holds while it runs the operation. */
export const operationLock = (id: string): string => `operation ${id}`;

/**
 * Runs an operation and stores its outcome. A run that is interrupted stores no outcome and
 * releases the lock, just as a killed instance would. A worker then finds the operation and queues
 * it again.
 */
export function runOperation(
  { registry, log, handlers }: WorkerServices,
  run: OperationRun,
  closing: AbortSignal,
): Promise<void> {
  const store = registry.operations;
  const handler = handlers[run.kind];
  return registry.locks.hold(operationLock(run.id), LOCK_WAIT_MS, async (lost) => {
    const takenOver = new AbortController();
    const signal = AbortSignal.any([closing, lost, takenOver.signal]);
    setMaxListeners(0, signal);
    let progress: Progress | undefined;
    let savedProgress: Progress | undefined;
    const save = async (state?: unknown): Promise<void> => {
      savedProgress = progress;
      const isLatestRun = await store.save(run, { state, progress });
      if (!isLatestRun)
        takenOver.abort(new LeaseholdError('CONFLICT', 'Another instance has taken over.'));
    };
    const job: Job<unknown> = {
      id: run.id,
      signal,
      state: run.state ?? undefined,
      async checkpoint(state) {
        // If saving fails, the checkpoint may or may not have been stored. So this run stops, and
        // the next one reads whichever state the registry has.
        await save(state).catch((error: unknown) => takenOver.abort(error));
        takenOver.signal.throwIfAborted();
        job.state = state;
      },
      progress(next) {
        progress = { ...next };
      },
    };
    let saving: Promise<unknown> | undefined;
    const progressTimer = setInterval(() => {
      if (progress === savedProgress) return;
      saving ??= save()
        .catch(() => {})
        .finally(() => {
          saving = undefined;
        });
    }, PROGRESS_INTERVAL_MS);
    let outcome: OperationOutcome;
    try {
      await save();
      signal.throwIfAborted();
      outcome = { result: await handler.run(run, job), error: null };
    } catch (error) {
      if (signal.aborted || error instanceof ResumeLater || isRegistryOutage(error)) throw error;
      outcome = failure(error);
      const { id: operation, kind, tenant } = run;
      log.error({ operation, kind, tenant, cause: messageOf(error) }, 'operation failed');
    } finally {
      clearInterval(progressTimer);
    }
    const finished = await store.finish(run, outcome, progress);
    if (finished) await handler.cleanUp?.(run);
  });
}

const isRegistryOutage = (error: unknown): boolean =>
  error instanceof LeaseholdError && error.code === 'REGISTRY_UNAVAILABLE';

function failure(error: unknown): OperationOutcome {
  const code = error instanceof LeaseholdError ? error.code : 'PROVISIONING_FAILED';
  const result = error instanceof PartialFailure ? error.result : null;
  return { result, error: { code, message: messageOf(error) } };
}
