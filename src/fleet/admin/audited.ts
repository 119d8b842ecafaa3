import { LeaseholdError, messageOf } from '../../errors.ts';
import type { AuditedAction } from '../../registry/audit-log.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import type { FleetServices } from '../services.ts';

/** Records an action before it begins, so that nothing is done without a record, then its outcome. */
export async function audited<T>(
  { registry, log }: Pick<FleetServices, 'registry' | 'log'>,
  action: AuditedAction,
  work: () => Promise<T>,
  operationOf?: (result: T) => Operation,
): Promise<T> {
  const { id, tenant } = await registry.audit.begin(action);
  const recordOutcome = (outcome: string, operation?: Operation): Promise<void> =>
    registry.audit.finish(id, outcome, operation).catch((error: unknown) => {
      const fields = { action: action.action, tenant: tenant ?? undefined, outcome };
      log.warn({ ...fields, cause: messageOf(error) }, 'outcome not audited');
    });
  try {
    const result = await work();
    await recordOutcome('ok', operationOf?.(result));
    return result;
  } catch (error) {
    await recordOutcome(error instanceof LeaseholdError ? error.code : 'INTERNAL');
    throw error;
  }
}
