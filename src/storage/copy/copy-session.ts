import pg from 'pg';
import type { History } from '../../modules/module-set.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Query } from '../../postgres/query.ts';
import type { Placement } from '../../registry/records.ts';
import { EXACT_TEXT } from '../catalog/formats.ts';
import { readHistory } from '../catalog/placement-history.ts';
import { residentSql, type ResidentSql } from '../catalog/resident-sql.ts';
import { upgradeCatalog } from '../catalog/upgrade-catalog.ts';
import { exemptPolicies } from '../migrate/exempt-policies.ts';
import { shareMigrationLock } from '../migrate/migration-lock.ts';
import { readExtensionSchemas } from '../catalog/extension-schemas.ts';
import { ownerSearchPath } from '../../postgres/search-path.ts';
import { describeSequences, type Sequence } from '../sequences/describe-sequences.ts';
import { exemptTriggers } from './exempt-triggers.ts';
import { describeTables, type Table } from './tables.ts';

/** An owner's connection that is set up to read or write one tenant's rows in one placement. */
export interface CopySession extends ResidentSql {
  readonly client: OwnerSession;
  /** Runs a statement on `client`, and gives its rows. */
  readonly query: Query;
  readonly placement: Placement;
  readonly schema: string;
  readonly key: string;
  /** The tenant's key, as SQL. */
  readonly tenant: string;
  readonly tables: Table[];
  readonly sequences: Sequence[];
  readonly history: History;
}

const LOCK_TIMEOUT_MS = 10 * 60_000;

const SETTINGS = [
  ...EXACT_TEXT,
  `set client_encoding = 'UTF8'`,
  `set xmloption = 'content'`,
  // Favours index scans, so that a few changed rows do not cause a scan of a large table.
  'set random_page_cost = 1',
  `set leasehold.maintenance = 'on'`,
  `set leasehold.copying = 'on'`,
].join(';');

/**
 * Sets the connection up for copying. It blocks migrations of the placement until it is released.
 */
export async function openCopySession(
  client: OwnerSession,
  placement: Placement,
  key: string,
  lockTimeoutMs = LOCK_TIMEOUT_MS,
): Promise<CopySession> {
  const schema = placement.schema ?? '';
  await client.query(`${SETTINGS}; set lock_timeout = ${lockTimeoutMs}`);
  await upgradeCatalog(client);
  // Binding the tenant shows its rows even to an owner that `leasehold_maintenance` does not name.
  await client.query(
    `select set_config('leasehold.tenant', $1, false), set_config('leasehold.schema', $2, false),
       set_config('search_path', $3, false)`,
    [key, schema, ownerSearchPath(schema, await readExtensionSchemas(client, schema))],
  );
  await shareMigrationLock(client, schema);
  await exemptPolicies(client, schema);
  await exemptTriggers(client, schema);
  const query: Query = async <R>(text: string, values?: unknown[]) =>
    (await client.query<R>(text, values)).rows;
  return {
    client,
    query,
    placement,
    schema,
    key,
    tenant: `${pg.escapeLiteral(key)}::uuid`,
    ...residentSql(placement, key),
    tables: await describeTables(client, schema),
    sequences: await describeSequences(query, schema),
    history: await readHistory(client, schema),
  };
}
