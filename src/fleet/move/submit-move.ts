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

/** The part of a move's operation that its handler reads. `key` is the tenant's key. */
export interface QueuedMove extends MoveRequest {
  server: string;
  key: string;
}

/** Queues a move, or throws if it cannot be made. */
export function submitMove(
  services: Pick<FleetServices, 'owner' | 'modules' | 'operations'>,
  tenant: TenantRecord,
  { mode, server: named, withoutExtras }: MoveRequest,
): Promise<Operation> {
  const from = tenant.placements.main;
  const server = named ?? from.server ?? services.owner.addresses.serverNames[0] ?? '';
  planMove(services, tenant, { mode, server });
  const shared = [from, { mode, server }].filter((side) => side.mode === 'shared');
  return services.operations.submit({
    kind: 'move',
    tenant: tenant.id,
    input: { mode, server, withoutExtras },
    hidden: { key: tenant.key, mode, server, withoutExtras } satisfies QueuedMove,
    sharedOn: shared.flatMap((side) => side.server ?? []),
  });
}
