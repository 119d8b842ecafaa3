import { randomUUID } from 'node:crypto';
import type { Mode } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../registry/records.ts';
import { attachRemedy } from '../../postgres/database-errors.ts';
import type { Job } from '../../operations/job.ts';
import {
  checkNoOutsideDependents,
  DependentsError,
} from '../../storage/remove/outside-dependents.ts';
import { withOwner, withServer } from '../../storage/owner-connections.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import { followData } from '../tenants/recovery/attach-tenant.ts';
import { isLive, readResidency } from '../../storage/catalog/residents.ts';
import type { Runtime } from '../../runtime.ts';
import {
  openAttempts,
  recordAttempt,
  type MoveAttempt,
  type MoveOutcome,
} from '../../registry/move-attempts.ts';
import { retry } from '../../scheduling/retry.ts';
import { runAttempt, type MoveMeasurements } from './run-attempt.ts';
import { clearAway, conclude, LastCopyError } from './settle-move.ts';
import { checkBudgets } from '../../storage/copy/with-copy-sessions.ts';

const REMOVAL_PATIENCE_MS = 30_000;

export interface MoveDestination {
  mode: Mode;
  /** By default, the server that the tenant is on. */
  server?: string | undefined;
  /** Goes on although the source has things that were made by hand. They are dropped with it. */
  withoutExtras?: boolean | undefined;
}

type Whereabouts = Pick<Placement, 'mode' | 'server'>;

/** The figures are missing if the run that switched was interrupted. */
export interface MoveResult extends Partial<MoveMeasurements> {
  from: Whereabouts;
  to: Whereabouts;
  /** False if a copy could not be removed. */
  tidy?: boolean;
  /** Why not. */
  untidy?: string;
}

export interface MoveState {
  result: MoveResult;
  switched: boolean;
}

/** Throws what would keep the move from starting, without opening a connection. */
export function checkMove(runtime: Runtime, tenant: TenantRecord, to: MoveDestination): void {
  plan(runtime, tenant, to);
}

/**
 * Moves all of a tenant's stores while it works. The caller holds the tenant's lock. A run first
 * settles what an earlier one left, and starts over unless that one had switched. A failure is
 * thrown once the tenant serves where it was; an abort is thrown at once.
 */
export async function moveTenant(
  runtime: Runtime,
  { key, ...destination }: MoveDestination & { key: string },
  job: Job<MoveState>,
): Promise<MoveResult> {
  let untidy: string | undefined;
  const tidiness = (): Pick<MoveResult, 'tidy' | 'untidy'> =>
    untidy ? { tidy: false, untidy } : { tidy: true };
  const earlier: [MoveAttempt, MoveOutcome][] = [];
  for (const attempt of await openAttempts(runtime, key))
    earlier.push([attempt, await conclude(runtime, attempt)]);
  const recorded = await runtime.registry.byKey(key);
  if (!recorded || !isRegistered(recorded))
    throw new LeaseholdError('NOT_FOUND', 'The tenant was deleted before it was moved.');
  const tenant = await whereItLives(runtime, recorded);
  for (const [attempt, outcome] of earlier)
    untidy = (await tryToClear(runtime, attempt, outcome, job)) ?? untidy;
  if (job.state && (job.state.switched || isAt(tenant, job.state.result.to)))
    return { ...job.state.result, ...tidiness() };
  const from = whereabouts(recorded);
  const to = { mode: destination.mode, server: destination.server ?? from.server };
  // A restored registry has forgotten that this very move was made.
  if (tenant !== recorded && isAt(tenant, to)) return { from, to, ...tidiness() };

  const { sources, targets, ...result } = plan(runtime, tenant, destination);
  // A server that is down fails the move while there is nothing to undo.
  for (const source of sources) {
    await withOwner(runtime, source, async (client) => {
      await client.query(`set leasehold.maintenance = 'on'`);
      await checkNoOutsideDependents(client, source, key);
    });
  }
  for (const target of targets) await withServer(runtime, target, async () => {});
  await job.checkpoint({ result, switched: false });
  const attempt: MoveAttempt = { id: randomUUID(), key, sources, targets: [] };
  for (const target of targets) {
    // Any other is stored only once the attempt is on record, so that none is ever orphaned.
    const shared = target.mode === 'shared';
    attempt.targets.push(shared ? await runtime.registry.addPlacement(target) : target);
  }
  await recordAttempt(runtime, attempt);

  let failure: unknown;
  try {
    Object.assign(
      result,
      await runAttempt(runtime, attempt, job, destination.withoutExtras ?? false),
    );
    await job.checkpoint({ result, switched: true });
  } catch (error) {
    failure = error;
  }
  job.signal.throwIfAborted();
  job.progress({ phase: 'clean-up', done: 0 });
  const outcome = await conclude(runtime, attempt);
  untidy = (await tryToClear(runtime, attempt, outcome, job)) ?? untidy;
  // A switch whose answer was lost has happened all the same.
  if (failure && outcome !== 'switched') throw failure as Error;
  return { ...result, ...tidiness() };
}

/** The tenant as it is recorded, or else pointed at its data, which a restored registry can miss. */
async function whereItLives(runtime: Runtime, tenant: TenantRecord): Promise<TenantRecord> {
  for (const placement of Object.values(tenant.placements).filter(({ managed }) => managed)) {
    if (isLive(await readResidency(runtime, placement, tenant.key))) continue;
    const found = await followData(runtime, tenant);
    if (found && found.placements[placement.store]?.id !== placement.id) return found;
    const message = `Tenant ${tenant.id} does not live where the registry says. ${attachRemedy(tenant.id)}`;
    throw new LeaseholdError('CONFLICT', message);
  }
  return tenant;
}

/**
 * Gives the reason if a copy is left. A server that the tenant does not live on must not hold its
 * operations up for ever.
 */
async function tryToClear(
  runtime: Runtime,
  attempt: MoveAttempt,
  outcome: MoveOutcome,
  { signal }: Job<MoveState>,
): Promise<string | undefined> {
  const forMs = outcome === 'switched' ? REMOVAL_PATIENCE_MS : 0;
  const when = (error: unknown): boolean =>
    !(error instanceof DependentsError || error instanceof LastCopyError);
  try {
    const removed = await retry({ forMs, when, signal }, () =>
      clearAway(runtime, attempt, outcome),
    );
    return removed
      ? undefined
      : 'A copy may hold writes of its own, and is kept. `leasehold doctor` shows it.';
  } catch (error) {
    signal.throwIfAborted();
    const fields = { key: attempt.key, cause: messageOf(error) };
    runtime.log.warn(fields, 'could not remove the copy that a move has left');
    return messageOf(error);
  }
}

const whereabouts = ({ placements: { main } }: TenantRecord): Whereabouts => ({
  mode: main.mode,
  server: main.server,
});

const isAt = ({ placements: { main } }: TenantRecord, { mode, server }: Whereabouts): boolean =>
  main.mode === mode && main.server === server;

function plan(
  runtime: Runtime,
  tenant: TenantRecord,
  { mode, server }: MoveDestination,
): MoveResult & Pick<MoveAttempt, 'sources' | 'targets'> {
  const { main, ...others } = tenant.placements;
  const sources = [main, ...Object.values(others)];
  const refuse = (reason: string): LeaseholdError =>
    new LeaseholdError('CONFLICT', `Tenant ${tenant.id} cannot be moved: ${reason}.`);
  const targets = sources.map(({ store }) =>
    planPlacement(runtime, tenant.id, store, { mode, server: server ?? main.server ?? undefined }),
  );
  const to = { mode, server: targets[0]?.server ?? null };
  if (!main.managed) throw refuse('its tables are unmanaged, and Leasehold changes nothing there');
  if (isAt(tenant, to)) throw refuse(`it is in ${mode} mode on ${to.server} already`);
  for (const { store, migrations } of sources) {
    if (!runtime.modules.stores.includes(store))
      throw refuse(`it has a database for the module ${store}, which this instance has not loaded`);
    if (runtime.modules.pending(store, migrations).length > 0)
      throw refuse('its tables are behind this version. Run `leasehold migrate` first');
  }
  checkBudgets(runtime, [...sources, ...targets]);
  return { from: whereabouts(tenant), to, sources, targets };
}
