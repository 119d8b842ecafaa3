import { ProblemsError } from '../config/validate/problems.ts';

/** Stops start-up with every fault at once, if there is any. Each fault is a sentence. */
export function refuseFaults(faults: readonly string[]): void {
  if (faults.length === 0) return;
  const problems = [...new Set(faults)].map((message) => ({ path: '', message }));
  throw new ProblemsError('CONFIG_INVALID', 'The list of modules', problems);
}
