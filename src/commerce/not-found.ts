import { LeaseholdError } from '../index.ts';

/** Throws a 404. The id of another tenant's row gets the same answer as an id that is unused. */
export function notFound(kind: string, id: string): never {
  throw new LeaseholdError('NOT_FOUND', `There is no ${kind} with the id ${id}.`);
}
