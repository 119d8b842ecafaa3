import type { Static, TSchema } from 'typebox';
import { applySchema } from '../../config/validate/apply-schema.ts';
import { formatPath, ProblemsError, type InputProblem } from '../../config/validate/problems.ts';

/**
 * Route options that turn Fastify's validation off, for a handler that validates its input with the
 * validator for configuration files, as `parseBody` does. That validator gives clearer messages,
 * and rejects a misspelt field where Fastify would silently drop it.
 */
export const skipFastifyValidation = { validatorCompiler: () => (): true => true };

/**
 * Validates a body against its schema. `subject` names the body in the error, as in "The move".
 *
 * @throws `VALIDATION_FAILED`, naming each invalid field.
 */
export function parseBody<T extends TSchema>(subject: string, schema: T, body: unknown): Static<T> {
  const problems: InputProblem[] = [];
  const value = applySchema(schema, body ?? {}, {
    report: (path, message) => problems.push({ path: formatPath(path) || 'the body', message }),
  });
  if (problems.length > 0) throw new ProblemsError('VALIDATION_FAILED', subject, problems);
  return value as Static<T>;
}
