import { LeaseholdError } from '../errors.ts';
import type { Loan } from '../scheduling/budget.ts';
import { settlesWithin } from '../scheduling/settles-within.ts';
import { performance, sleep } from '../timers.ts';
import type { AdoptedBinding } from './adopted-binding.ts';
import type { Connection } from './connection.ts';
import type { ContextAccess } from './context-access.ts';
import { attachRemedy, isMissingDatabase, sqlStateOf } from './database-errors.ts';
import { borrow } from './endpoint.ts';
import { withSchemaFirst, type PlacementAccess } from './placement-access.ts';
import type { SendingSession } from './sending-session.ts';
import type { Statement } from './statement.ts';

const MOVE_POLL_MS = 25;
/** How long a paused request waits for the registry before it tries its placement again. */
const RELOAD_WAIT_MS = 500;

/** A borrowed connection, and what it is bound to. */
export interface BoundConnection {
  readonly loan: Loan<Connection>;
  readonly placement: PlacementAccess;
  /** For a tenant that uses adopted tables. A later isolation check does not change it. */
  readonly adopted: { binding: AdoptedBinding; key: string } | undefined;
  readonly timeoutMs: number;
  readonly readOnly: boolean;
  /** The index of the replica, or undefined on the primary. */
  readonly replica: number | undefined;
  /** Whether the binding fails on a read-only server. */
  checksServer: boolean;
  /** Whether the caller's transaction may write, but its address leads to a read-only server. */
  blockedByServer: boolean;
}

/** What kind of connection a statement needs. */
interface ConnectionWanted {
  readonly replica: boolean;
  readonly readOnly: boolean;
  /** Whether it may be one that a `Pipeline` shares, if the statement has been quick. */
  readonly shared: boolean;
}

/** Borrows a connection to where the session's tenant lives, once that placement may serve it. */
export async function borrowFor(
  session: SendingSession,
  access: ContextAccess,
  statement: Statement,
  wanted: ConnectionWanted,
): Promise<BoundConnection> {
  const { key, adoptedKey, limits } = session.tenantInfo;
  const placement = withSchemaFirst(
    session.tenantInfo.placementAccess(access.store),
    access.adoptedFirst,
  );
  const replicas = wanted.replica ? placement.replicas : undefined;
  let replica: number | undefined;
  try {
    const admitted = placement.admit(session, key);
    if (admitted) await admitted;
    if (replicas) replica = await replicas.watch.choose(session.minPosition);
    session.assertMaySend(statement);
    const endpoint = (replica !== undefined && replicas?.endpoints[replica]) || placement.endpoint;
    const part = wanted.shared ? placement.readTimes?.partFor(statement.text, key) : undefined;
    let loan = borrow(endpoint, session, part);
    if (!('release' in loan)) {
      const waitStarted = performance.now();
      try {
        loan = await loan;
      } finally {
        session.recordWait(performance.now() - waitStarted);
      }
    }
    const binding = placement.adoption?.binding;
    return {
      loan,
      placement,
      adopted: binding && { binding, key: adoptedKey ?? '' },
      timeoutMs: access.timeoutMs ?? limits.statementTimeoutMs,
      readOnly: wanted.readOnly,
      replica,
      checksServer: false,
      blockedByServer: false,
    };
  } catch (error) {
    if (sqlStateOf(error) !== 'TENANT_UNAVAILABLE') throw error;
    if (replica !== undefined) replicas?.watch.markDown(replica);
    else if (isMissingDatabase(error))
      await followMovedTenant(session, placement, access, error as Error);
    else throw error;
    return borrowFor(session, access, statement, { ...wanted, replica: false });
  }
}

/**
 * Called when a database does not exist, which may be because the tenant has moved. Reloads the
 * tenant, and throws if the registry still names that database.
 */
async function followMovedTenant(
  session: SendingSession,
  placement: PlacementAccess,
  access: ContextAccess,
  { cause }: Error,
): Promise<void> {
  session.tenantInfo = await session.reloadTenant();
  if (session.tenantInfo.placementAccess(access.store).endpoint.key !== placement.endpoint.key)
    return;
  const remedy = placement.managed ? ` ${attachRemedy(session.tenant)}` : '';
  const message = `The database cannot be reached: it does not exist.${remedy}`;
  throw new LeaseholdError('TENANT_UNAVAILABLE', message, { cause });
}

/** After a placement has refused the tenant: waits a moment, and reloads it. Throws at the deadline. */
export async function awaitMove(session: SendingSession, deadline: number): Promise<void> {
  if (performance.now() >= deadline) {
    const message = `Tenant ${session.tenant} is being moved, or does not live where the registry says. ${attachRemedy(session.tenant)}`;
    throw new LeaseholdError('TENANT_UNAVAILABLE', message);
  }
  await sleep(MOVE_POLL_MS);
  // The tenant may serve again where it was, so a registry that is away must not hold this up.
  const lookup = session.reloadTenant();
  if (!(await settlesWithin(RELOAD_WAIT_MS, lookup))) return;
  session.tenantInfo = await lookup.catch((error: unknown) => {
    if (sqlStateOf(error) !== 'REGISTRY_UNAVAILABLE') throw error;
    return session.tenantInfo;
  });
}

export const adoptedTablesChanging = (cause?: Error): LeaseholdError =>
  new LeaseholdError('TENANT_UNAVAILABLE', 'The adopted tables are being changed. Try again.', {
    cause,
  });

/** After a statement has found the adopted schema changed: has it checked again, or throws at the deadline. */
export function recheckAdoptedSchema(
  { placement, adopted }: BoundConnection,
  deadline: number,
): void {
  if (performance.now() >= deadline) throw adoptedTablesChanging();
  // Another statement may have had it checked since this one was sent.
  if (placement.adoption?.binding === adopted?.binding) placement.recheck();
}
