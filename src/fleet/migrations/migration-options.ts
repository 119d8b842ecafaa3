import Type, { type Static } from 'typebox';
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
