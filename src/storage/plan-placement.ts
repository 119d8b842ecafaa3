import { randomUUID } from 'node:crypto';
import type { Mode } from '../config/tenant-input.ts';
import { MAIN_STORE } from '../contexts/model.ts';
import { LeaseholdError } from '../errors.ts';
import { connectionPurpose } from '../serving/addresses.ts';
import type { Placement } from '../registry/records.ts';
import type { Runtime } from '../runtime.ts';

export const SHARED_SCHEMA = 'leasehold_shared';

/** The names that Leasehold gives to the schema or database of one tenant. */
export const GENERATED_NAME = /^leasehold_([a-z0-9_]{1,32})_[0-9a-f]{12}$/;

export function generatedPrefix(tenantId: string): string {
  const slug = tenantId.toLowerCase().replace(/[^a-z0-9]/g, '_');
  return `leasehold_${slug.slice(0, 32)}_`;
}

/** Before a module's name, it names the private database of all but its `database` tenants. */
export const commonDatabasePrefix = (deployment: string): string => `leasehold_${deployment}_`;

/** Where a tenant should live. `database`, `schema` and `connectionString` name what exists. */
export interface Destination {
  mode?: Mode | undefined;
  server?: string | undefined;
  database?: string | undefined;
  schema?: string | undefined;
  connectionString?: string | undefined;
  /** Whether the connection string came from a file. */
  trusted?: boolean | undefined;
  managed?: boolean | undefined;
}

/** Names the storage for one store of a tenant. Nothing is created or recorded. */
export function planPlacement(
  { settings, secrets, registry }: Runtime,
  tenantId: string,
  store: string,
  destination: Destination,
): Placement {
  const { mode = 'shared', server = Object.keys(settings.servers)[0] ?? '' } = destination;
  if (!Object.hasOwn(settings.servers, server)) {
    const known = Object.keys(settings.servers).join(', ');
    throw new LeaseholdError('VALIDATION_FAILED', `server must be one of: ${known}.`);
  }
  // A private database is always Leasehold's own, in the tenant's mode.
  const given: Destination = store === MAIN_STORE ? destination : {};
  const { connectionString, trusted = false, managed = true } = given;
  if (given.schema && /^(leasehold|pg_|information_schema$)/.test(given.schema)) {
    throw new LeaseholdError(
      'VALIDATION_FAILED',
      'schema names a schema of Leasehold or PostgreSQL.',
    );
  }
  const id = randomUUID();
  const created = mode !== 'shared' && !(given.database ?? given.schema ?? connectionString);
  const generated = generatedPrefix(tenantId) + id.slice(-12);
  const common = store === MAIN_STORE ? null : commonDatabasePrefix(registry.deployment.id) + store;
  const schemas = { shared: SHARED_SCHEMA, schema: generated, database: managed ? 'public' : null };
  return {
    id,
    store,
    mode,
    server: connectionString ? null : server,
    database: given.database ?? (mode === 'database' && created ? generated : common),
    schema: given.schema ?? schemas[mode],
    connection: connectionString ? secrets.seal(connectionString, connectionPurpose(id)) : null,
    trusted,
    managed,
    created,
    login: null,
    location: null,
    migrations: {},
  };
}
