import { wrap, type UnitOfWork } from '@mikro-orm/core';

interface Flushable {
  flush(): Promise<void>;
}

/**
 * Another EntityManager of the same lease and store. Its changes are part of the same transaction.
 */
export interface SiblingManager {
  readonly em: Flushable;
  readonly unitOfWork: UnitOfWork;
}

/** Flushes the committing EntityManager first, since its siblings may refer to its new rows. */
export async function flushTogether(
  first: Flushable,
  siblings: readonly SiblingManager[],
): Promise<void> {
  if (siblings.length === 0) return;
  await first.flush();
  for (const { em } of siblings) await em.flush();
}

/**
 * Notes which inserts and deletes the siblings have queued. Returns a function to call after a
 * rollback, which drops those that were queued later, so that the next flush does not write them.
 */
export function checkpointQueues(siblings: () => SiblingManager[]): () => void {
  const before = new Set(
    siblings().flatMap(({ unitOfWork }) => [
      ...unitOfWork.getPersistStack(),
      ...unitOfWork.getRemoveStack(),
    ]),
  );
  return () => {
    for (const { unitOfWork } of siblings()) {
      for (const stack of [unitOfWork.getPersistStack(), unitOfWork.getRemoveStack()]) {
        for (const entity of stack) {
          if (before.has(entity)) continue;
          stack.delete(entity);
          if (!wrap(entity, true).__managed) unitOfWork.unsetIdentity(entity);
        }
      }
    }
  };
}
