export const SPAN_MS = 120_000;
/** Replies from other instances in a row, before the page follows the new one. */
const PATIENCE = 3;

/** The last two minutes of one instance's activity, with rates between each reply and the next. */
export class History {
  samples = [];
  latest;
  #strangers = 0;

  constructor(first) {
    this.latest = first;
  }

  add(activity) {
    // Behind a load balancer, counters of two instances must not be subtracted from each other.
    if (activity.instance === this.latest.instance)
      this.samples.push(between(this.latest, activity));
    else if (++this.#strangers < PATIENCE) return;
    else this.samples = [];
    this.#strangers = 0;
    this.latest = activity;
    this.samples = this.samples.filter(({ at }) => at >= activity.uptimeMs - SPAN_MS);
  }
}

function between(before, now) {
  const seconds = (now.uptimeMs - before.uptimeMs) / 1000;
  const grown = (name) => now.totals[name] - before.totals[name];
  const leases = Math.max(1, grown('leases'));
  const tenants = new Map();
  for (const { id, total } of now.tenants) {
    const earlier = before.tenants.find((tenant) => tenant.id === id)?.total.requests;
    if (earlier <= total.requests) tenants.set(id, (total.requests - earlier) / seconds);
  }
  return {
    at: now.uptimeMs,
    contexts: now.contexts,
    servers: now.servers,
    requests: grown('requests') / seconds,
    refusals: grown('refusals') / seconds,
    contextWaitMs: grown('contextWaitMs') / leases,
    connectionWaitMs: grown('connectionWaitMs') / leases,
    tenants,
  };
}
