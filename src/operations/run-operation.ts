import { setMaxListeners } from 'node:events';
import { LeaseholdError, messageOf } from '../errors.ts';
import type { OperationOutcome, OperationRun, Progress } from '../registry/operations/operation.ts';
import type { Job } from './job.ts';
import { PartialFailure, ResumeLater } from './operation-errors.ts';
import type { WorkerServices } from './services.ts';

const PROGRESS_MS = 200;
/** Another instance may hold the lock for a moment, to see whether anyone does. */
const LOCK_WAIT_MS = 2000;

/** Held for as long as an instance works on the operation. */
export const operationLock = (id: string): string => `operation ${id}`;

/**
 * Runs an operation and stores its outcome. An run that is cut short stores none: it lets go
 * of the lock as a killed instance would, and the operation is found and queued again.
 */
export function runOperation(
  { registry, log, handlers }: WorkerServices,
  run: OperationRun,
  closing: AbortSignal,
): Promise<void> {
  const store = registry.operations;
  const handler = handlers[run.kind];
  return registry.locks.hold(operationLock(run.id), LOCK_WAIT_MS, async (lost) => {
    const overtaken = new AbortController();
    const signal = AbortSignal.any([closing, lost, overtaken.signal]);
    setMaxListeners(0, signal);
    let progress: Progress | undefined;
    let saved: Progress | undefined;
    const save = async (state?: unknown): Promise<void> => {
      if (!(await store.save(run, { state, progress: (saved = progress) })))
        overtaken.abort(new LeaseholdError('CONFLICT', 'Another instance has taken over.'));
    };
    const job: Job<unknown> = {
      id: run.id,
      signal,
      state: run.state ?? undefined,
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
      clearInterval(reporter);
    }
    if (await store.finish(run, outcome, progress)) await handler.cleanUp?.(run);
  });
}

const isRegistryOutage = (error: unknown): boolean =>
  error instanceof LeaseholdError && error.code === 'REGISTRY_UNAVAILABLE';

function failure(error: unknown): OperationOutcome {
  const code = error instanceof LeaseholdError ? error.code : 'PROVISIONING_FAILED';
  const result = error instanceof PartialFailure ? error.result : null;
  return { result, error: { code, message: messageOf(error) } };
}
