import type { Static, TSchema } from 'typebox';
import { conform } from '../../config/validate/conform.ts';
import { formatPath, ProblemsError, type Problem } from '../../config/validate/problems.ts';

/**
 * For a body that is checked by the code that checks files. That words its refusals better, and
 * refuses a misspelt field where Fastify would drop it.
 */
export const bodyUnchecked = { validatorCompiler: () => (): true => true };

/** @throws `VALIDATION_FAILED`, naming each field at fault. */
export function parseBody<T extends TSchema>(what: string, schema: T, body: unknown): Static<T> {
  const problems: Problem[] = [];
  const value = conform(schema, body ?? {}, {
    report: (path, message) => problems.push({ path: formatPath(path) || 'the body', message }),
  });
  if (problems.length > 0) throw new ProblemsError('VALIDATION_FAILED', what, problems);
  return value as Static<T>;
}
