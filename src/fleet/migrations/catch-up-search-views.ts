import { messageOf } from '../../errors.ts';
import { performance, sleep } from '../../timers.ts';
import { refreshSearchViews } from '../../storage/search/refresh-search-views.ts';
import type { FleetServices } from '../services.ts';

/*
 * Release 0.1.0 takes a search view for a breach of isolation, and refuses to serve its placement.
 * So the views exist only while no instance of that release runs.
 */

const POLL_MS = 5000;
/** How long the last old instance must stay away, since it may only be restarting. */
const RESTART_MS = 15_000;
const RETRY_AFTER_FAILURE_MS = 60_000;
const LOCK = 'search views';

type Services = Pick<FleetServices, 'owner' | 'registry' | 'modules' | 'log'>;

/**
 * Gives their search views to the placements that still lack them, or takes all views away if an
 * instance of release 0.1.0 is running. A placement that fails is logged, and its id is added to
 * `failed`. A placement that is in `failed` already is skipped.
 */
export async function catchUpSearchViews(
  services: Services,
  failed = new Set<string>(),
): Promise<void> {
  const { registry, owner, log } = services;
  const withheld = await registry.hasOldInstances();
  for (const placement of await registry.placements.withViews(withheld ? true : null)) {
    if (failed.has(placement.id)) continue;
    try {
      await refreshSearchViews(services, placement);
    } catch (error) {
      owner.signal?.throwIfAborted();
      failed.add(placement.id);
      const fields = { placement: placement.id, schema: placement.schema, cause: messageOf(error) };
      log.warn(fields, "could not update a placement's search views");
    }
  }
}

/** Repeats `catchUpSearchViews` on one instance at a time, until the signal aborts. */
export async function keepSearchViewsCaughtUp(
  services: Services,
  signal: AbortSignal,
): Promise<void> {
  const { registry } = services;
  const owner = services.owner.until(signal);
  const failed = new Set<string>();
  let retryAt = 0;
  let oldSeenAt = -Infinity;
  while (!signal.aborted) {
    if (performance.now() >= retryAt) failed.clear();
    const failedBefore = failed.size;
    try {
      const withheld = await registry.hasOldInstances();
      if (withheld) oldSeenAt = performance.now();
      const waits = !withheld && performance.now() < oldSeenAt + RESTART_MS;
      const due = waits ? [] : await registry.placements.withViews(withheld ? true : null);
      if (due.some(({ id }) => !failed.has(id)))
        await registry.locks.hold(LOCK, 0, () =>
          catchUpSearchViews({ ...services, owner }, failed),
        );
    } catch {
      // Ignored: the registry is away or another instance has the lock. The next round tries again.
    }
    if (failed.size > failedBefore) retryAt = performance.now() + RETRY_AFTER_FAILURE_MS;
    await sleep(POLL_MS, { signal, ref: false }).catch(() => {});
  }
}
