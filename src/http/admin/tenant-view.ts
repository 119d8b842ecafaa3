import Type, { type Static } from 'typebox';
import { metadataSchema, modeSchema, tenantLimitsSchema } from '../../config/tenant-input.ts';
import type { Runtime } from '../../runtime.ts';
import type { TenantRecord } from '../../registry/records.ts';

const textOrNull = (description: string) =>
  Type.Union([Type.String(), Type.Null()], { description });

export const tenantViewSchema = Type.Object({
  id: Type.String(),
  uid: Type.String({ description: 'Never changes, and tells it from other tenants of its id.' }),
  key: Type.Optional(Type.String({ description: 'Its value in adopted tables, if it has one.' })),
  name: Type.String(),
  status: Type.Enum(['active', 'suspended', 'deleted']),
  mode: modeSchema,
  server: textOrNull('Null for a tenant with a connection string, which is never shown.'),
  database: textOrNull("Null for the one in the server's URL or in the connection string."),
  schema: textOrNull("Null for the login's own search path."),
  managed: Type.Boolean(),
  aliases: Type.Array(Type.String()),
  limits: tenantLimitsSchema,
  modules: Type.Array(Type.String()),
  metadata: metadataSchema,
  version: Type.Integer({ description: 'How many migrations its tables have had.' }),
  pendingMigrations: Type.Integer({ description: 'How many this instance has that they lack.' }),
  createdAt: Type.String(),
  deletedAt: Type.Optional(textOrNull('Of a deleted tenant. Null if that is not known.')),
});

export type TenantView = Static<typeof tenantViewSchema>;

/** Returns a tenant in the form that the admin API and the CLI show. */
export function viewOf({ modules: loaded }: Runtime, tenant: TenantRecord): TenantView {
  const { id, name, aliases, limits, modules, metadata, createdAt } = tenant;
  const { mode, server, database, schema, managed } = tenant.placements.main;
  const placements = Object.values(tenant.placements).filter((placement) => placement.managed);
  return {
    id,
    uid: tenant.key,
    ...(tenant.adoptedKey && { key: tenant.adoptedKey }),
    name,
    status: tenant.status as TenantView['status'],
    mode,
    server,
    database,
    schema,
    managed,
    aliases,
    limits,
    modules,
    metadata,
    createdAt,
    ...(tenant.status === 'deleted' && { deletedAt: tenant.deletedAt }),
    version: placements.flatMap(({ migrations }) => Object.values(migrations).flat()).length,
    pendingMigrations: placements.flatMap((p) => loaded.pending(p.store, p.migrations)).length,
  };
}
