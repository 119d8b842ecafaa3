import { randomUUID } from 'node:crypto';
import type { Mode } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../tenants/records.ts';
import type { Job } from '../operations/job.ts';
import { withOwner, withServer } from '../owner-client.ts';
import { planPlacement } from '../plan-placement.ts';
import type { Runtime } from '../runtime.ts';
import { openAttempts, recordAttempt, type Attempt, type Outcome } from './attempts.ts';
import { retry } from './retry.ts';
import { runAttempt, type Figures } from './run-attempt.ts';
import { clearAway, conclude } from './settle-move.ts';
import { checkBudgets } from './with-sites.ts';

const REMOVAL_PATIENCE_MS = 30_000;

export interface MoveDestination {
  mode: Mode;
  /** By default, the server that the tenant is on. */
  server?: string | undefined;
}

type Whereabouts = Pick<Placement, 'mode' | 'server'>;

/** The figures are missing if the run that switched was interrupted. */
export interface MoveResult extends Partial<Figures> {
  from: Whereabouts;
  to: Whereabouts;
  /** False if a copy could not be removed. The tenant's next move or purge tries again. */
  tidy?: boolean;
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
  let tidy = true;
  for (const earlier of await openAttempts(runtime, key))
    tidy = (await tryToClear(runtime, earlier, await conclude(runtime, earlier), job)) && tidy;
  const tenant = await runtime.registry.byKey(key);
  if (job.state?.switched) return { ...job.state.result, tidy };
  if (!tenant || !isRegistered(tenant))
    throw new LeaseholdError('NOT_FOUND', 'The tenant was deleted before it was moved.');
  if (job.state && isAt(tenant, job.state.result.to)) return { ...job.state.result, tidy };

  const { sources, targets, ...result } = plan(runtime, tenant, destination);
  // A server that is down fails the move while there is nothing to undo.
  for (const source of sources) await withOwner(runtime, source, async () => {});
  for (const target of targets) await withServer(runtime, target, async () => {});
  await job.checkpoint({ result, switched: false });
  const attempt: Attempt = { id: randomUUID(), key, sources, targets: [] };
  for (const target of targets) {
    // Any other is stored only once the attempt is on record, so that none is ever orphaned.
    const shared = target.mode === 'shared';
    attempt.targets.push(shared ? await runtime.registry.addPlacement(target) : target);
  }
  await recordAttempt(runtime, attempt);

  let failure: unknown;
  try {
    Object.assign(result, await runAttempt(runtime, attempt, job));
    await job.checkpoint({ result, switched: true });
  } catch (error) {
    failure = error;
  }
  job.signal.throwIfAborted();
  job.progress({ phase: 'clean-up', done: 0 });
  const outcome = await conclude(runtime, attempt);
  tidy = (await tryToClear(runtime, attempt, outcome, job)) && tidy;
  // A switch whose answer was lost has happened all the same.
  if (failure && outcome !== 'switched') throw failure as Error;
  return { ...result, tidy };
}

/** A server that the tenant does not live on must not hold its operations up for ever. */
async function tryToClear(
  runtime: Runtime,
  attempt: Attempt,
  outcome: Outcome,
  { signal }: Job<MoveState>,
): Promise<boolean> {
  const forMs = outcome === 'switched' ? REMOVAL_PATIENCE_MS : 0;
  try {
    await retry({ forMs, when: () => true, signal }, () => clearAway(runtime, attempt, outcome));
    return true;
  } catch (error) {
    signal.throwIfAborted();
    const fields = { key: attempt.key, cause: messageOf(error) };
    runtime.log.warn(fields, 'could not remove the copy that a move has left');
    return false;
  }
}

const isAt = ({ placements: { main } }: TenantRecord, { mode, server }: Whereabouts): boolean =>
  main.mode === mode && main.server === server;

function plan(
  runtime: Runtime,
  tenant: TenantRecord,
  { mode, server }: MoveDestination,
): MoveResult & Pick<Attempt, 'sources' | 'targets'> {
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
  return { from: { mode: main.mode, server: main.server }, to, sources, targets };
}
