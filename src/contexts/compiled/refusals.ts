import { LeaseholdError } from '../../errors.ts';

/** Throws for a query that cannot work, whatever the parameter's value. */
export function refuseQuery(name: string, problem: string): never {
  throw new LeaseholdError('CONFIG_INVALID', `The parameter "${name}" ${problem}.`);
}

/** Throws for a value that the query cannot use. The value may be a secret, so it is not shown. */
export function refuseValue(name: string, problem: string): never {
  throw new LeaseholdError('INTERNAL', `The parameter "${name}" of a compiled query ${problem}.`);
}

export function refuseCondition(name: string): never {
  return refuseQuery(name, 'cannot be a whole condition. Declare a query for each shape');
}

export function refuseEmbeddable(name: string): never {
  const advice = 'Use one parameter for each of its properties';
  return refuseQuery(name, `cannot be a whole embeddable here. ${advice}`);
}
