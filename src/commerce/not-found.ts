import { LeaseholdError } from '../index.ts';

/** Another tenant's id gets the same answer as one that was never used. */
export function notFound(kind: string, id: string): never {
  throw new LeaseholdError('NOT_FOUND', `There is no ${kind} with the id ${id}.`);
}
