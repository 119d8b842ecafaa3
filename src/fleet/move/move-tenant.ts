import { randomUUID } from 'node:crypto';
import { LeaseholdError, messageOf } from '../../errors.ts';
import type { Job } from '../../operations/job.ts';
import { attachRemedy } from '../../postgres/database-errors.ts';
import type { MoveAttempt, MoveOutcome } from '../../registry/move-attempt-store.ts';
import { isRegistered, type TenantRecord } from '../../registry/records.ts';
import { retry } from '../../scheduling/retry.ts';
import { isServingCopy } from '../../storage/catalog/resident-record.ts';
import { readResident } from '../../storage/catalog/residents.ts';
import {
  checkNoOutsideDependents,
  DependentsError,
} from '../../storage/remove/outside-dependents.ts';
import type { FleetServices } from '../services.ts';
import { repointTenant } from '../tenants/recovery/repoint-tenant.ts';
import { cleanUpAttempt, LastCopyError } from './clean-up-attempt.ts';
import {
  isAt,
  modeAndServerOf,
  planMove,
  type ModeAndServer,
  type MoveDestination,
} from './plan-move.ts';
import { resolveAttempt } from './resolve-attempt.ts';
import { runAttempt, type MoveMeasurements } from './run-attempt.ts';

const REMOVAL_WAIT_LIMIT_MS = 30_000;

/** The figures are missing if the run that switched was interrupted. */
export interface MoveResult extends Partial<MoveMeasurements> {
  from: ModeAndServer;
  to: ModeAndServer;
  /** False if a copy could not be removed. */
  tidy?: boolean;
  /** Why not. */
  untidy?: string;
}

export interface MoveState {
  result: MoveResult;
  switched: boolean;
}

/**
 * Moves all of a tenant's stores while it works. The caller holds the tenant's lock. A run first
 * settles what an earlier one left, and starts over unless that one had switched. A failure is
 * thrown once the tenant serves where it was; an abort is thrown at once.
 */
export async function moveTenant(
  services: FleetServices,
  { key, ...destination }: MoveDestination & { key: string },
  job: Job<MoveState>,
): Promise<MoveResult> {
  let untidy: string | undefined;
  const tidiness = (): Pick<MoveResult, 'tidy' | 'untidy'> =>
    untidy ? { tidy: false, untidy } : { tidy: true };
  const earlier: [MoveAttempt, MoveOutcome][] = [];
  for (const attempt of await services.registry.moves.unsettled(key))
    earlier.push([attempt, await resolveAttempt(services, attempt)]);
  const recorded = await services.registry.tenants.byKey(key);
  if (!recorded || !isRegistered(recorded))
    throw new LeaseholdError('NOT_FOUND', 'The tenant was deleted before it was moved.');
  const tenant = await repointIfMoved(services, recorded);
  for (const [attempt, outcome] of earlier)
    untidy = (await tryCleanUp(services, attempt, outcome, job)) ?? untidy;
  if (job.state && (job.state.switched || isAt(tenant, job.state.result.to)))
    return { ...job.state.result, ...tidiness() };
  const from = modeAndServerOf(recorded);
  const to = { mode: destination.mode, server: destination.server ?? from.server };
  // A restored registry has forgotten that this very move was made.
  if (tenant !== recorded && isAt(tenant, to)) return { from, to, ...tidiness() };

  const { sources, targets, ...result } = planMove(services, tenant, destination);
  // A server that is down fails the move while there is nothing to undo.
  for (const source of sources) {
    await services.owner.withDatabase(source, async (client) => {
      await client.query(`set leasehold.maintenance = 'on'`);
      await checkNoOutsideDependents(client, source, key);
    });
  }
  for (const target of targets) await services.owner.withServer(target, async () => {});
  await job.checkpoint({ result, switched: false });
  const attempt: MoveAttempt = { id: randomUUID(), key, sources, targets: [] };
  for (const target of targets) {
    // Any other is stored only once the attempt is on record, so that none is ever orphaned.
    const shared = target.mode === 'shared';
    attempt.targets.push(shared ? await services.registry.placements.add(target) : target);
  }
  await services.registry.moves.record(attempt);

  let failure: unknown;
  try {
    Object.assign(
      result,
      await runAttempt(services, attempt, job, destination.withoutExtras ?? false),
    );
    await job.checkpoint({ result, switched: true });
  } catch (error) {
    failure = error;
  }
  job.signal.throwIfAborted();
  job.progress({ phase: 'clean-up', done: 0 });
  const outcome = await resolveAttempt(services, attempt);
  untidy = (await tryCleanUp(services, attempt, outcome, job)) ?? untidy;
  // A switch whose answer was lost has happened all the same.
  if (failure && outcome !== 'switched') throw failure as Error;
  return { ...result, ...tidiness() };
}

/** The tenant as it is recorded, or else pointed at its data, which a restored registry can miss. */
async function repointIfMoved(
  services: FleetServices,
  tenant: TenantRecord,
): Promise<TenantRecord> {
  for (const placement of Object.values(tenant.placements).filter(({ managed }) => managed)) {
    if (isServingCopy(await readResident(services.owner, placement, tenant.key))) continue;
    const found = await repointTenant(services, tenant);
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
async function tryCleanUp(
  services: Pick<FleetServices, 'owner' | 'registry' | 'log'>,
  attempt: MoveAttempt,
  outcome: MoveOutcome,
  { signal }: Job<MoveState>,
): Promise<string | undefined> {
  const forMs = outcome === 'switched' ? REMOVAL_WAIT_LIMIT_MS : 0;
  const when = (error: unknown): boolean =>
    !(error instanceof DependentsError || error instanceof LastCopyError);
  try {
    const removed = await retry({ forMs, when, signal }, () =>
      cleanUpAttempt(services, attempt, outcome),
    );
    return removed
      ? undefined
      : 'A copy may hold writes of its own, and is kept. `leasehold doctor` shows it.';
  } catch (error) {
    signal.throwIfAborted();
    const fields = { key: attempt.key, cause: messageOf(error) };
    services.log.warn(fields, 'could not remove the copy that a move has left');
    return messageOf(error);
  }
}
