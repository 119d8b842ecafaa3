import type { Mode } from '../../config/tenant-input.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';

/**
 * Why a copy is fenced and kept: another tenant took its id or alias, or another copy now serves.
 */
export type ClosedReason = 'replaced' | 'superseded';

/**
 * A row of `leasehold_catalog.resident_details`. The comments in `format-2.ts` explain the columns.
 */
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
  closed: ClosedReason | null;
  /** Missing in a catalog that has not been upgraded. */
  adopted_key?: string | null;
}

/**
 * What a placement's catalog records about a tenant. A restored registry may be older than this.
 */
export interface ResidentRecord {
  key: string;
  schema: string;
  state: 'active' | 'fenced';
  /** The id of the move attempt that has this copy as its source or target. */
  move: string | null;
  /** Null if the tenant was added by release 0.1.0, which recorded no details. */
  details: ResidentDetails | null;
}

/** Whether the copy is active and its registration or import has finished. */
export const isServingCopy = (resident: ResidentRecord | undefined): resident is ResidentRecord =>
  resident?.state === 'active' && !resident.details?.unserved;

/** Whether the copy has all its rows: it is serving, or it once served and was closed and kept. */
export const isCompleteCopy = (resident: ResidentRecord | undefined): boolean =>
  resident?.details?.closed ? !resident.details.unserved : isServingCopy(resident);

/** Whether the copy is complete, and its tenant has not gone on to serve from another one. */
export const isRestorable = (resident: ResidentRecord | undefined): boolean =>
  isCompleteCopy(resident) && resident?.details?.closed !== 'superseded';

/**
 * Whether the storage shows that the tenant was deleted and lost its id or an alias to another
 * tenant. `id` is the id that the registry has for it.
 */
export const wasReplaced = ({ details }: ResidentRecord, id: string): boolean =>
  !!details && (details.closed === 'replaced' || details.id !== id);

/** The details to record for a tenant in a placement. `more` overrides the defaults. */
export function detailsOf(
  {
    id,
    name,
    modules,
    adoptedKey,
  }: Pick<TenantRecord, 'id' | 'name' | 'modules'> & Partial<Pick<TenantRecord, 'adoptedKey'>>,
  { store, mode, created }: Placement,
  more: Partial<ResidentDetails> = {},
): ResidentDetails {
  const defaults = { unserved: false, operation: null, move: null, revived_at: null, closed: null };
  return {
    id,
    name,
    modules,
    store,
    mode,
    created,
    adopted_key: adoptedKey ?? null,
    ...defaults,
    ...more,
  };
}
