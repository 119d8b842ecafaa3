import type { Mode } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { upgradeCatalog } from '../maintain-placement.ts';
import { withExistingDatabase } from '../owner-connections.ts';
import type { Runtime } from '../../runtime.ts';

export type Closure = 'replaced' | 'superseded';

/** A row of `leasehold_catalog.resident_details`, whose comments explain it. */
export interface ResidentDetails {
  id: string;
  name: string;
  modules: string[];
  store: string;
  mode: Mode;
  created: boolean;
  unserved: boolean;
  operation: string | null;
  move: string | null;
  revived_at: string | null;
  closed: Closure | null;
}

/** What a placement itself says about a tenant. The registry may be older, and so know less. */
export interface Residency {
  key: string;
  schema: string;
  state: 'active' | 'fenced';
  /** The attempt at a move that it is the source or the target of now. */
  move: string | null;
  /** Null if a release that kept none has brought the tenant here. */
  details: ResidentDetails | null;
}

/** Selects each `Residency` of a database. Conditions may follow. */
export const RESIDENCIES = `
  select tenant as key, schema, state, r.move, to_json(d) as details
  from leasehold_catalog.residents r left join leasehold_catalog.resident_details d using (tenant, schema)`;

/** Whether this is a copy that the tenant's requests may use. */
export const isLive = (residency: Residency | undefined): residency is Residency =>
  residency?.state === 'active' && !residency.details?.unserved;

/** Whether this is a whole copy: a live one, or one that was closed and kept. */
export const isWhole = (residency: Residency | undefined): boolean =>
  residency?.details?.closed ? !residency.details.unserved : isLive(residency);

/** Whether this is the copy that its tenant has served from last. */
export const isRestorable = (residency: Residency | undefined): boolean =>
  isWhole(residency) && residency?.details?.closed !== 'superseded';

/** Whether the tenant that a registry has under that id has since been deleted, and lost a name. */
export const wasReplaced = ({ details }: Residency, id: string): boolean =>
  !!details && (details.closed === 'replaced' || details.id !== id);

export function detailsOf(
  { id, name, modules }: Pick<TenantRecord, 'id' | 'name' | 'modules'>,
  { store, mode, created }: Placement,
  more: Partial<ResidentDetails> = {},
): ResidentDetails {
  const usual = { unserved: false, operation: null, move: null, revived_at: null, closed: null };
  return { id, name, modules, store, mode, created, ...usual, ...more };
}

/** Like `withOwner`, but gives undefined for a database that does not exist or was never prepared. */
export function withCatalog<T>(
  runtime: Runtime,
  placement: Placement,
  work: (client: OwnerSession) => Promise<T>,
): Promise<T | undefined> {
  return withExistingDatabase(runtime, placement, async (client) =>
    (await upgradeCatalog(client)) ? work(client) : undefined,
  );
}

export async function residencyIn(
  client: OwnerSession,
  { schema }: Placement,
  key: string,
): Promise<Residency | undefined> {
  const text = `${RESIDENCIES} where tenant = $1 and schema = $2`;
  return (await client.query<Residency>(text, [key, schema])).rows[0];
}

/** Undefined if the placement does not have the tenant. Throws if it cannot be asked. */
export function readResidency(
  runtime: Runtime,
  placement: Placement,
  key: string,
): Promise<Residency | undefined> {
  return withCatalog(runtime, placement, (client) => residencyIn(client, placement, key));
}

export async function writeDetails(
  client: OwnerSession,
  { schema }: Placement,
  key: string,
  details: ResidentDetails,
): Promise<void> {
  await client.query(
    `insert into leasehold_catalog.resident_details
     select * from json_populate_record(null::leasehold_catalog.resident_details, $1)
     on conflict (tenant, schema) do update set (id, name, modules, unserved, operation, move, revived_at) = (
       excluded.id, excluded.name, excluded.modules, excluded.unserved, excluded.operation, excluded.move, excluded.revived_at)`,
    [{ ...details, tenant: key, schema }],
  );
}

/** Gives details to those of the residents that have none. */
export async function writeMissingDetails(
  client: OwnerSession,
  { schema }: Placement,
  residents: readonly (ResidentDetails & { key: string })[],
): Promise<void> {
  const rows = residents.map(({ key, ...details }) => ({ ...details, tenant: key, schema }));
  await client.query(
    `insert into leasehold_catalog.resident_details
     select d.* from json_populate_recordset(null::leasehold_catalog.resident_details, $1) d
     join leasehold_catalog.residents r using (tenant, schema) for key share of r
     on conflict do nothing`,
    [JSON.stringify(rows)],
  );
}

/**
 * Adds a resident, in the caller's transaction. One that is active already stays as it is. A fenced
 * one is about to be filled, so it is refused where a copy is kept.
 */
export async function moveIn(
  client: OwnerSession,
  placement: Placement,
  { key, state, details }: Pick<Residency, 'key' | 'state'> & { details: ResidentDetails },
): Promise<void> {
  const { rowCount: added } = await client.query(
    'insert into leasehold_catalog.residents (tenant, schema, state) values ($1, $2, $3) on conflict do nothing',
    [key, placement.schema, state],
  );
  if (added) return writeDetails(client, placement, key, details);
  const earlier = state === 'fenced' ? await residencyIn(client, placement, key) : undefined;
  if (earlier?.state !== 'fenced') return;
  if (earlier.details?.closed) {
    throw new LeaseholdError(
      'CONFLICT',
      `The schema ${placement.schema} has a kept copy of tenant ${details.id}, which may hold writes of its own. Choose another destination, or remove that copy with the SQL that \`leasehold doctor\` prints.`,
    );
  }
  await writeDetails(client, placement, key, details);
}
