import { wrap, type UnitOfWork } from '@mikro-orm/core';

interface Flushable {
  flush(): Promise<void>;
}

/** Another context of the lease, whose changes commit or roll back with this one's. */
export interface Sibling {
  readonly em: Flushable;
  readonly unitOfWork: UnitOfWork;
}

/** The committing context goes first, since the others may refer to its new rows. */
export async function flushTogether(first: Flushable, siblings: readonly Sibling[]): Promise<void> {
  if (siblings.length === 0) return;
  await first.flush();
  for (const { em } of siblings) await em.flush();
}

/** Returns a function that drops the inserts and deletes which the siblings have queued since. */
export function checkpoint(siblings: () => Sibling[]): () => void {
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
