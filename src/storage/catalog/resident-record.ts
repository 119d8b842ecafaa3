import type { Mode } from '../../config/tenant-input.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';

export type ClosedReason = 'replaced' | 'superseded';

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
  closed: ClosedReason | null;
}

/** What a placement itself says about a tenant. The registry may be older, and so know less. */
export interface ResidentRecord {
  key: string;
  schema: string;
  state: 'active' | 'fenced';
  /** The attempt at a move that it is the source or the target of now. */
  move: string | null;
  /** Null if a release that kept none has brought the tenant here. */
  details: ResidentDetails | null;
}

/** Whether this is a copy that the tenant's requests may use. */
export const isServingCopy = (residency: ResidentRecord | undefined): residency is ResidentRecord =>
  residency?.state === 'active' && !residency.details?.unserved;

/** Whether this is a whole copy: a live one, or one that was closed and kept. */
export const isCompleteCopy = (residency: ResidentRecord | undefined): boolean =>
  residency?.details?.closed ? !residency.details.unserved : isServingCopy(residency);

/** Whether this is the copy that its tenant has served from last. */
export const isRestorable = (residency: ResidentRecord | undefined): boolean =>
  isCompleteCopy(residency) && residency?.details?.closed !== 'superseded';

/** Whether the tenant that a registry has under that id has since been deleted, and lost a name. */
export const wasReplaced = ({ details }: ResidentRecord, id: string): boolean =>
  !!details && (details.closed === 'replaced' || details.id !== id);

export function detailsOf(
  { id, name, modules }: Pick<TenantRecord, 'id' | 'name' | 'modules'>,
  { store, mode, created }: Placement,
  more: Partial<ResidentDetails> = {},
): ResidentDetails {
  const usual = { unserved: false, operation: null, move: null, revived_at: null, closed: null };
  return { id, name, modules, store, mode, created, ...usual, ...more };
}
