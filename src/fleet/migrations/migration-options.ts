import Type, { type Static } from 'typebox';
import { conform } from '../../config/conform.ts';
import { formatPath, ProblemsError, type Problem } from '../../config/problems.ts';
import { wholeNumber } from '../../config/limits-schema.ts';
import { tenantIdSchema } from '../../config/tenant-input.ts';

/** The body of `POST /admin/migrations`. */
export const migrationOptionsSchema = Type.Object(
  {
    dryRun: Type.Optional(Type.Boolean({ description: 'Report the plan, and change nothing.' })),
    canaries: Type.Optional(
      Type.Array(tenantIdSchema, {
        maxItems: 1000,
        description: 'Tenants to migrate first. If one fails, nobody else is touched.',
      }),
    ),
    concurrency: Type.Optional(wholeNumber(1, 64)),
    maxFailures: Type.Optional(wholeNumber(1, 1000)),
    lockTimeoutMs: Type.Optional(wholeNumber(1)),
    repair: Type.Optional(
      Type.Boolean({ description: 'Visit every placement, and renew its login and grants.' }),
    ),
  },
  { additionalProperties: false },
);

export type MigrationOptions = Static<typeof migrationOptionsSchema>;

/** @throws `VALIDATION_FAILED`, naming each field at fault. */
export function parseMigrationOptions(value: unknown): MigrationOptions {
  const problems: Problem[] = [];
  const options = conform(migrationOptionsSchema, value, {
    report: (path, message) => problems.push({ path: formatPath(path) || 'the body', message }),
  });
  if (problems.length > 0) throw new ProblemsError('VALIDATION_FAILED', 'The migration', problems);
  return options as MigrationOptions;
}
