import { LeaseholdError } from '../../errors.ts';

export const takenOverError = (): LeaseholdError =>
  new LeaseholdError('CONFLICT', "Other work has taken over the tenant's storage.");
