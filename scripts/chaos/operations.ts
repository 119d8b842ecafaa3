import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../test/support/eventually.ts';

const MODES = ['shared', 'schema', 'database'];
const WAIT_MS = 120_000;
const LATEST_CANCEL_MS = 2500;

/** Waits for an operation to end, and gives it. */
export function ended(admin, id) {
  const check = async () => {
    await sleep(50);
    const { body } = await admin('GET', `/admin/operations/${id}`);
    return body?.finishedAt && body;
  };
  return eventually(check, WAIT_MS);
}

/** Starts a move to a random other place, cancels it at a random time, and gives how it ended. */
export async function cancelMove({ admin, random }, id) {
  const pick = (items) => items[Math.floor(random() * items.length)];
  const to = { mode: pick(MODES), server: pick(['main', 'pooled', 'far']) };
  const { status, body } = await admin('POST', `/admin/tenants/${id}/move`, to);
  // The tenant is there already, or the registry's connection was killed.
  if (status !== 202) return cancelMove({ admin, random }, id);
  await sleep(random() ** 2 * LATEST_CANCEL_MS);
  await admin('POST', `/admin/operations/${body.id}/cancel`);
  const { error, cancelledAt, finishedAt } = await ended(admin, body.id);
  const ms = cancelledAt && Date.parse(finishedAt) - Date.parse(cancelledAt);
  return { outcome: error?.code ?? 'succeeded', undoneMs: error?.code === 'CANCELLED' ? ms : 0 };
}

/**
 * Moves a tenant of the main database to the server behind `link`, which stops answering while the
 * source is being fenced. Throws unless the move fails and leaves the tenant where it was.
 */
export async function hangTarget({ db, admin, link }, id) {
  // The fence takes a millisecond. This holds it, for up to ten seconds, until it has been seen.
  await db.sql(`create sequence public.fence_seen; grant select on public.fence_seen to public;
    create function slow_fence() returns trigger language plpgsql as 'begin
      for try in 1..200 loop exit when is_called from public.fence_seen; perform pg_sleep(0.05); end loop;
      return new; end';
    create trigger slow_fence before update on leasehold_catalog.residents for each row
      when (old.state = 'active' and new.state = 'fenced') execute function slow_fence()`);
  const to = { mode: 'schema', server: 'far' };
  const { status, body } = await admin('POST', `/admin/tenants/${id}/move`, to);
  if (status !== 202) throw new Error(`The move of ${id} gave ${status}: ${body?.detail}`);
  const fencing = `select from pg_stat_activity where wait_event = 'PgSleep' and query like '%fenced%'`;
  await eventually(async () => (await db.sql(fencing)).length > 0, WAIT_MS).catch(async (cause) => {
    const operation = await admin('GET', `/admin/operations/${body.id}`);
    throw new Error(`The move never fenced ${id}: ${JSON.stringify(operation.body)}`, { cause });
  });
  link.blackHole();
  await db.sql(`select nextval('public.fence_seen')`);
  const { error } = await ended(admin, body.id);
  const { server } = (await admin('GET', `/admin/tenants/${id}`)).body;
  link.cut();
  link.restore();
  await db.sql('drop function slow_fence cascade; drop sequence public.fence_seen');
  if (error?.code !== 'TENANT_UNAVAILABLE' || server !== 'main')
    throw new Error(`A move to a hung target left ${id} on ${server}: ${error?.message}`);
}

/** Waits a while for operations to end and be cleaned up, and counts what is left. */
export async function countLeftOpen(db) {
  const count = async () => {
    await sleep(200);
    const rows = await db.sql(`select from leasehold_moves.attempts union all
      select from leasehold.operations where finished_at is null or clean_up_at is not null`);
    return rows.length;
  };
  await eventually(async () => (await count()) === 0, WAIT_MS).catch(() => {});
  return count();
}
