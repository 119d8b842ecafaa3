import { once } from 'node:events';
import { LeaseholdError } from '../../../errors.ts';
import { generatedPrefix } from '../../../storage/generated-names.ts';
import { clearTimeout, setTimeout } from '../../../timers.ts';
import type { FleetServices } from '../../services.ts';
import { quotedAttachCommand } from './attach-command.ts';
import { findCopies, type SearchResult } from './find-copies.ts';
import { refuseIfUnsearched } from './search-gaps.ts';

/** How long a registration waits for each server other than the new tenant's own. */
const OTHER_SERVER_WAIT_MS = 5000;

/**
 * Throws if a server holds the data of a tenant with this id that the registry has lost. That data
 * is not attached automatically, because the id may now belong to another customer. Only the
 * `destination` server has to be reachable.
 */
export async function refuseIfLost(
  services: FleetServices,
  id: string,
  destination: string | null,
): Promise<void> {
  const { owner, registry, log } = services;
  const results = await Promise.all(
    owner.addresses.serverNames.map((server) =>
      server === destination
        ? search(services, id, server)
        : searchWithTimeout(services, id, server),
    ),
  );
  for (const copy of results.flatMap(({ copies }) => copies)) {
    if (copy.placement.store !== 'main' || (await registry.tenants.byKey(copy.key))) continue;
    throw new LeaseholdError(
      'TENANT_EXISTS',
      `Server ${copy.placement.server} has the data of a tenant ${id} that the registry has lost. Bring it back with ${quotedAttachCommand(id, copy)}. If it is not wanted, attach it and then delete it.`,
    );
  }
  const gaps = results.flatMap(({ unsearched }) => unsearched);
  const outage = gaps.find(({ server, database }) => server === destination && database === null);
  if (outage) throw outage.cause;
  refuseIfUnsearched(
    id,
    gaps.filter(({ database }) => database?.startsWith(generatedPrefix(id))),
  );
  for (const { server, database } of gaps) {
    const fields = { tenant: id, server, database };
    log.warn(fields, 'could not search for a lost tenant with the id of a new one');
  }
}

const search = (
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  id: string,
  server: string,
): Promise<SearchResult> =>
  findCopies(
    services,
    { id, orNamedAfterId: true },
    { servers: [server], namedFor: id, lost: true },
  );

/** Like `search`, but reports the server as unsearched if it does not answer in time. */
async function searchWithTimeout(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  id: string,
  server: string,
): Promise<SearchResult> {
  const expiry = new AbortController();
  const timer = setTimeout(() => expiry.abort(), OTHER_SERVER_WAIT_MS);
  const { registry, modules } = services;
  const owner = services.owner.until(expiry.signal);
  // The signal does not interrupt a connection attempt, so the search is raced against it.
  const expired = once(expiry.signal, 'abort').then(() => expiry.signal.throwIfAborted());
  try {
    return (await Promise.race([
      search({ owner, registry, modules }, id, server),
      expired,
    ])) as SearchResult;
  } catch (cause) {
    if (!expiry.signal.aborted) throw cause;
    return { copies: [], unsearched: [{ server, database: null, cause }] };
  } finally {
    clearTimeout(timer);
  }
}
