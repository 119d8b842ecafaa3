import { LeaseholdError, messageOf } from '../../errors.ts';
import type { AuditedAction } from '../../registry/audit-log.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import type { FleetServices } from '../services.ts';

/**
 * Runs `work` with an entry in the audit log. The entry is written first, so that nothing is done
 * without a record, and the outcome is added afterwards.
 */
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
      log.warn(
        { ...fields, cause: messageOf(error) },
        'could not write the outcome of an action to the audit log',
      );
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
