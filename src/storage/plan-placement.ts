import type { Addresses } from '../serving/addresses.ts';
import { randomUUID } from 'node:crypto';
import type { Mode } from '../config/tenant-input.ts';
import { MAIN_STORE } from '../contexts/model.ts';
import { LeaseholdError } from '../errors.ts';
import type { Placement } from '../registry/records.ts';
import { commonDatabasePrefix, generatedPrefix, SHARED_SCHEMA } from './generated-names.ts';

/**
 * Where a tenant should live. `database`, `schema` and `connectionString` name existing storage.
 */
export interface Destination {
  mode?: Mode | undefined;
  server?: string | undefined;
  database?: string | undefined;
  schema?: string | undefined;
  connectionString?: string | undefined;
  /** Whether the connection string came from a file or the command line, and not over HTTP. */
  trusted?: boolean | undefined;
  managed?: boolean | undefined;
}

/** Names the storage for one store of a tenant. Nothing is created or recorded. */
export function planPlacement(
  addresses: Addresses,
  tenantId: string,
  store: string,
  destination: Destination,
): Placement {
  const { serverNames, deploymentId } = addresses;
  const { mode = 'shared', server = serverNames[0] ?? '' } = destination;
  if (!serverNames.includes(server)) {
    const known = serverNames.join(', ');
    throw new LeaseholdError('VALIDATION_FAILED', `server must be one of: ${known}.`);
  }
  // A module's private database is always created by Leasehold, so it ignores storage that was
  // named.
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
  const common = store === MAIN_STORE ? null : commonDatabasePrefix(deploymentId) + store;
  const schemas = { shared: SHARED_SCHEMA, schema: generated, database: managed ? 'public' : null };
  return {
    id,
    store,
    mode,
    server: connectionString ? null : server,
    database: given.database ?? (mode === 'database' && created ? generated : common),
    schema: given.schema ?? schemas[mode],
    connection: connectionString ? addresses.seal(id, connectionString) : null,
    trusted,
    managed,
    created,
    login: null,
    location: null,
    migrations: {},
  };
}
