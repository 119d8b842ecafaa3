import { MAIN_STORE } from '../../contexts/model.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Adopts } from '../../modules/adopts.ts';
import type { Placement } from '../../registry/records.ts';
import { planPlacement } from '../../storage/plan-placement.ts';
import type { FleetServices } from '../services.ts';

export type AdoptionServices = Pick<FleetServices, 'owner' | 'modules'>;

export interface AdoptedDatabase {
  adopts: Adopts;
  /** The shared placement beside the adopted tables, which need not exist yet. */
  placement: Placement;
}

/** The adopting module's map, and where its tables are. Throws if no module adopts any. */
export function adoptedDatabase({ owner, modules: { adopts } }: AdoptionServices): AdoptedDatabase {
  if (!adopts) {
    const message =
      'No module has "adopts". Write one with `leasehold adopt inspect`, and add it to "modules".';
    throw new LeaseholdError('CONFIG_INVALID', message);
  }
  return {
    adopts,
    placement: planPlacement(owner.addresses, '', MAIN_STORE, { server: adopts.server }),
  };
}
