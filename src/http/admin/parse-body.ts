import type { Static, TSchema } from 'typebox';
import { applySchema } from '../../config/validate/apply-schema.ts';
import { formatPath, ProblemsError, type InputProblem } from '../../config/validate/problems.ts';

/**
 * For a body that is checked by the code that checks files. That words its refusals better, and
 * refuses a misspelt field where Fastify would drop it.
 */
export const bodyUnchecked = { validatorCompiler: () => (): true => true };

/** @throws `VALIDATION_FAILED`, naming each field at fault. */
export function parseBody<T extends TSchema>(what: string, schema: T, body: unknown): Static<T> {
  const problems: InputProblem[] = [];
  const value = applySchema(schema, body ?? {}, {
    report: (path, message) => problems.push({ path: formatPath(path) || 'the body', message }),
  });
  if (problems.length > 0) throw new ProblemsError('VALIDATION_FAILED', what, problems);
  return value as Static<T>;
}
