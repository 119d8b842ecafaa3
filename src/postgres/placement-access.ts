import type { Requester } from '../scheduling/fair-queue.ts';
import type { AdoptedBinding } from './adopted-binding.ts';
import type { Endpoint } from './endpoint.ts';
import type { PlanReuse } from './plan-reuse.ts';
import type { ReadTimes } from './read-times.ts';
import type { Replicas } from './replica-watch.ts';
import type { SearchViews } from './search-views.ts';

/** What a `PlacementAccess` has besides, if its tenants also use adopted tables. */
export interface AdoptedAccess {
  /** Whether the adopted schema comes before the managed one on the search path. */
  readonly adoptedFirst: boolean;
  /** The access to the same tables, with the other schema first. */
  readonly other: PlacementAccess;
  /** Set by `admit`, which may also replace it. */
  binding?: AdoptedBinding;
}

/** Everything that a session needs to reach one placement. All of its tenants share one. */
export interface PlacementAccess {
  readonly endpoint: Endpoint;
  readonly replicas: Replicas | undefined;
  readonly schema: string | null;
  /** Whether Leasehold's catalog and policies are installed there. */
  readonly managed: boolean;
  /**
   * An SQL comment that is appended to each prepared statement. It differs between placements and
   * changes with their tables, so that the same SQL is prepared separately for each.
   */
  statementSuffix: string;
  /** Without it, PostgreSQL alone decides when a prepared statement reuses its plan. */
  readonly plans?: PlanReuse;
  /** Whether `lightBindingFor` is worth a try. A failure clears it until the next check. */
  triesLightBinding?: boolean;
  /** Without it, no read is pipelined. */
  readonly readTimes?: ReadTimes;
  /** Undefined if the placement has no search view. `admit` may replace it. */
  searchViews?: SearchViews | undefined;
  adoption?: AdoptedAccess;
  /**
   * Throws or rejects if the placement must not serve that tenant. Returns a promise only if the
   * caller has to wait for a check.
   */
  admit(requester: Requester, tenantKey: string): Promise<void> | undefined;
  /** Makes the next `admit` check the placement again. */
  recheck(): void;
}

/** The access that has the wanted schema first. Without adopted tables there is only one. */
export function withSchemaFirst(placement: PlacementAccess, adoptedFirst = false): PlacementAccess {
  const { adoption } = placement;
  return !adoption || adoption.adoptedFirst === adoptedFirst ? placement : adoption.other;
}

/**
 * Builds a `statementSuffix`. A pooler may share prepared statements by their text, so a different
 * name would not keep two statements apart: their texts have to differ.
 */
export const statementSuffixFor = (statementSuffix: string): string => `\n/* ${statementSuffix} */`;
