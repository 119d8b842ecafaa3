import Type from 'typebox';
import { migrationOptionsSchema } from '../../fleet/migrations/migration-options.ts';
import { planMigration, migrationStatus } from '../../fleet/migrations/plan-migration.ts';
import type { ModuleApp } from '../../modules/define-module.ts';
import type { Runtime } from '../../runtime.ts';
import { adminFor } from './admin-for.ts';
import { accepted, operationSchema } from './operation-view.ts';
import { skipFastifyValidation, parseBody } from './parse-body.ts';

const tags = ['admin'];

const statusSchema = Type.Object({
  tenants: Type.Integer(),
  behind: Type.Integer({ description: 'How many tenants wait for something.' }),
  pending: Type.Array(Type.Object({ step: Type.String(), tenants: Type.Integer() })),
});

/** Adds the routes that start a migration of the fleet, and show which migrations are pending. */
export function addMigrationRoutes(app: ModuleApp, runtime: Runtime): void {
  app.post(
    '/migrations',
    {
      ...skipFastifyValidation,
      schema: {
        summary: "Migrate the fleet to this instance's modules",
        tags,
        body: migrationOptionsSchema,
        response: { 202: operationSchema },
      },
    },
    async (request, reply) => {
      const options = parseBody('The migration', migrationOptionsSchema, request.body);
      return accepted(reply, await adminFor(runtime, request).migrate(options));
    },
  );

  app.get(
    '/migrations',
    {
      schema: {
        summary: "What the fleet lacks of this instance's modules",
        tags,
        response: { 200: statusSchema },
      },
    },
    async () => migrationStatus(await planMigration(runtime)),
  );
}
