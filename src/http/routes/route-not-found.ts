import { LeaseholdError } from '../../errors.ts';

export const routeNotFound = (method: string): LeaseholdError =>
  new LeaseholdError('NOT_FOUND', `There is no ${method} route at this path.`);
