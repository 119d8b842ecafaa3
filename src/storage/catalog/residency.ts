import type { Mode } from '../../config/tenant-input.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';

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
