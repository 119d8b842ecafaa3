import { ProblemsError } from '../config/validate/problems.ts';

/** If there are faults, throws one error that lists them all. Each fault is a full sentence. */
export function refuseFaults(faults: readonly string[]): void {
  if (faults.length === 0) return;
  const problems = [...new Set(faults)].map((message) => ({ path: '', message }));
  throw new ProblemsError('CONFIG_INVALID', 'The list of modules', problems);
}
