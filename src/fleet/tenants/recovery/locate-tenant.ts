import { LeaseholdError } from '../../../errors.ts';
import type { Placement, TenantRecord } from '../../../registry/records.ts';
import type { TenantCopy } from '../../../storage/catalog/copies-in.ts';
import { isServingCopy, type ResidentRecord } from '../../../storage/catalog/resident-record.ts';
import { readResident } from '../../../storage/catalog/residents.ts';
import type { FleetServices } from '../../services.ts';
import { quotedAttachCommand } from './attach-command.ts';
import { findCopies } from './find-copies.ts';
import { mayHideMovedCopy, refuseIfUnsearched } from './search-gaps.ts';

const MAX_LISTED_COPIES = 10;

/** The error for an ambiguous search. It lists the command that attaches each copy. */
export function severalCopies(id: string, copies: readonly TenantCopy[]): LeaseholdError {
  const commands = copies.slice(0, MAX_LISTED_COPIES).map((copy) => quotedAttachCommand(id, copy));
  return new LeaseholdError(
    'CONFLICT',
    `More than one copy matches. Choose one: ${commands.join(' or ')}.`,
  );
}

interface LocateOptions {
  /** A placement that the caller has already picked for its store. */
  chosen?: Placement;
  /** Which copies count. By default, those that are serving. */
  accepts?: (residentRecord: ResidentRecord) => boolean;
}

/**
 * Finds the placement of each of a tenant's stores. It prefers the `chosen` placement, then the one
 * in the registry if the tenant is really there, then whatever a search of the servers finds.
 * Returns undefined if the main store is not found.
 */
export async function locateTenant(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  {
    key,
    id,
    placements: recorded,
  }: Pick<TenantRecord, 'key' | 'id'> & { placements?: Record<string, Placement> | null },
  { chosen, accepts = isServingCopy }: LocateOptions = {},
): Promise<Placement[] | undefined> {
  const located = new Map<string, Placement>(chosen && [[chosen.store, chosen]]);
  const stores = new Set([...services.modules.stores, ...Object.keys(recorded ?? {})]);
  let unreachable: Error | undefined;
  // A move takes all stores together. So if the main store was chosen, the others are expected on
  // the same server and in the same mode.
  const isBesideChosen = ({ server, mode }: Placement): boolean =>
    chosen?.store !== 'main' || (server === chosen.server && mode === chosen.mode);
  const holdsTenant = async (placement: Placement): Promise<boolean> =>
    !placement.managed ||
    readResident(services.owner, placement, key).then(
      (found) => !!found && accepts(found),
      (error: Error) => {
        unreachable = error;
        return false;
      },
    );
  for (const placement of Object.values(recorded ?? {})) {
    if (
      !located.has(placement.store) &&
      isBesideChosen(placement) &&
      (await holdsTenant(placement))
    )
      located.set(placement.store, placement);
  }
  if ([...stores].every((store) => located.has(store))) return [...located.values()];
  // If the recorded copy is only unreachable, another copy must not take its place.
  if (unreachable && !chosen) throw unreachable;

  const { copies, unsearched } = await findCopies(services, { key, accepts });
  for (const [store, all] of Map.groupBy(copies, ({ placement }) => placement.store)) {
    if (located.has(store)) continue;
    const beside = all.filter(({ placement }) => isBesideChosen(placement));
    const [copy, ...more] = beside.length > 0 ? beside : all;
    if (more.length > 0) throw severalCopies(id, all);
    if (copy) located.set(store, copy.placement);
  }
  const main = located.get('main');
  if (!main) return undefined;
  // A store that is not found will be created again, empty. So refuse if it could be in an
  // unsearched database on the main store's server, which is where it belongs.
  const server = main.server ?? services.owner.addresses.serverNames[0];
  if ([...stores].some((store) => located.get(store)?.server !== server && store !== 'main'))
    refuseIfUnsearched(
      id,
      unsearched.filter((gap) => gap.server === server && mayHideMovedCopy(gap)),
    );
  const missing = Object.values(recorded ?? {}).filter(({ store }) => !located.has(store));
  return [...located.values(), ...missing];
}
