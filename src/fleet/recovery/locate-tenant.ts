import { LeaseholdError } from '../../errors.ts';
import type { Placement, TenantRecord } from '../../tenants/records.ts';
import { isLive, readResidency } from '../residents.ts';
import type { Runtime } from '../runtime.ts';
import { attachCommand } from './attach-command.ts';
import { findCopies, type Copy } from './find-copies.ts';

export const commandFor = (id: string, { key, schema, placement }: Copy): string =>
  `\`${attachCommand(id, { ...placement, key, schema })}\``;

export function severalCopies(id: string, copies: readonly Copy[]): LeaseholdError {
  const commands = copies.slice(0, 10).map((copy) => commandFor(id, copy));
  return new LeaseholdError(
    'CONFLICT',
    `More than one copy fits. Choose one: ${commands.join(' or ')}.`,
  );
}

/**
 * Where each store of a tenant lives: in the `chosen` placement, else where the registry says if the
 * tenant is there, else wherever a search finds it. Undefined if its main store is nowhere.
 */
export async function locateTenant(
  runtime: Runtime,
  {
    key,
    id,
    placements: recorded,
  }: Pick<TenantRecord, 'key' | 'id'> & { placements?: Record<string, Placement> | null },
  chosen?: Placement,
): Promise<Placement[] | undefined> {
  const located = new Map<string, Placement>(chosen && [[chosen.store, chosen]]);
  const stores = new Set([...runtime.modules.stores, ...Object.keys(recorded ?? {})]);
  let unreachable: Error | undefined;
  // A move takes all stores along, so with a chosen main store the others are looked for beside it.
  const isBeside = ({ server, mode }: Placement): boolean =>
    chosen?.store !== 'main' || (server === chosen.server && mode === chosen.mode);
  const holdsIt = async (placement: Placement): Promise<boolean> =>
    !placement.managed ||
    readResidency(runtime, placement, key).then(isLive, (error: Error) => {
      unreachable = error;
      return false;
    });
  for (const placement of Object.values(recorded ?? {})) {
    if (!located.has(placement.store) && isBeside(placement) && (await holdsIt(placement)))
      located.set(placement.store, placement);
  }
  if ([...stores].every((store) => located.has(store))) return [...located.values()];
  // Another copy must not stand in for one that is merely out of reach.
  if (unreachable && !chosen) throw unreachable;

  const { copies } = await findCopies(runtime, { key });
  for (const [store, all] of Map.groupBy(copies, ({ placement }) => placement.store)) {
    if (located.has(store)) continue;
    const beside = all.filter(({ placement }) => isBeside(placement));
    const [copy, ...more] = beside.length > 0 ? beside : all;
    if (more.length > 0) throw severalCopies(id, all);
    if (copy) located.set(store, copy.placement);
  }
  if (!located.has('main')) return undefined;
  const missing = Object.values(recorded ?? {}).filter(({ store }) => !located.has(store));
  return [...located.values(), ...missing];
}
