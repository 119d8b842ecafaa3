import type { Mode } from '../../config/tenant-input.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import type { TenantRecord } from '../../registry/records.ts';
import type { FleetServices } from '../services.ts';
import { planMove } from './plan-move.ts';

export interface MoveRequest {
  mode: Mode;
  /** By default, the server that the tenant is on. */
  server?: string;
  withoutExtras?: boolean;
}

export interface QueuedMove extends MoveRequest {
  server: string;
  key: string;
}

/** Refuses a move that cannot be made, and queues any other. */
export function submitMove(
  services: Pick<FleetServices, 'owner' | 'modules' | 'operations'>,
  tenant: TenantRecord,
  { mode, server: named, withoutExtras }: MoveRequest,
): Promise<Operation> {
  const from = tenant.placements.main;
  const server = named ?? from.server ?? services.owner.addresses.serverNames[0] ?? '';
  planMove(services, tenant, { mode, server });
  const shared = [from, { mode, server }].filter((end) => end.mode === 'shared');
  return services.operations.submit({
    kind: 'move',
    tenant: tenant.id,
    input: { mode, server, withoutExtras },
    hidden: { key: tenant.key, mode, server, withoutExtras } satisfies QueuedMove,
    sharedOn: shared.flatMap((end) => end.server ?? []),
  });
}
