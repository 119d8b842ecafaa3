import type { Mode } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import type { MoveAttempt } from '../../registry/move-attempt-store.ts';
import type { Placement, TenantRecord } from '../../registry/records.ts';
import { checkBudgetsAllowCopy } from '../../storage/copy/with-copy-sessions.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import { refuseIfAdopted } from '../adoption/refuse-if-adopted.ts';
import type { FleetServices } from '../services.ts';

export interface MoveDestination {
  mode: Mode;
  /** By default, the server that the tenant is on. */
  server?: string | undefined;
  /**
   * Moves the tenant even if the source has objects that no migration created. Those are not
   * copied, and are dropped with the source.
   */
  withoutExtras?: boolean | undefined;
}

export type ModeAndServer = Pick<Placement, 'mode' | 'server'>;

export const modeAndServerOf = ({ placements: { main } }: TenantRecord): ModeAndServer => ({
  mode: main.mode,
  server: main.server,
});

/** Whether the tenant's main store is in that mode on that server. */
export const isAt = (
  { placements: { main } }: TenantRecord,
  { mode, server }: ModeAndServer,
): boolean => main.mode === mode && main.server === server;

export interface MovePlan extends Pick<MoveAttempt, 'sources' | 'targets'> {
  from: ModeAndServer;
  to: ModeAndServer;
}

/**
 * Chooses the target placements of a move, or throws if the move cannot start. Opens no connection.
 */
export function planMove(
  services: Pick<FleetServices, 'owner' | 'modules'>,
  tenant: TenantRecord,
  { mode, server }: MoveDestination,
): MovePlan {
  refuseIfAdopted(tenant, 'moved');
  const { main, ...others } = tenant.placements;
  const sources = [main, ...Object.values(others)];
  const refuse = (reason: string): LeaseholdError =>
    new LeaseholdError('CONFLICT', `Tenant ${tenant.id} cannot be moved: ${reason}.`);
  const targets = sources.map(({ store }) =>
    planPlacement(services.owner.addresses, tenant.id, store, {
      mode,
      server: server ?? main.server ?? undefined,
    }),
  );
  const to = { mode, server: targets[0]?.server ?? null };
  if (!main.managed) throw refuse('its tables are unmanaged, and Leasehold changes nothing there');
  if (isAt(tenant, to)) throw refuse(`it is in ${mode} mode on ${to.server} already`);
  for (const { store, migrations } of sources) {
    if (!services.modules.stores.includes(store))
      throw refuse(`it has a database for the module ${store}, which this instance has not loaded`);
    if (services.modules.pending(store, migrations).length > 0)
      throw refuse('its tables have pending migrations. Run `leasehold migrate` first');
  }
  checkBudgetsAllowCopy(services.owner, [...sources, ...targets]);
  return { from: modeAndServerOf(tenant), to, sources, targets };
}
