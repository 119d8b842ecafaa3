/** @import { Activity } from '../replies.js' */

/**
 * What happened between two replies of `/admin/activity`.
 * @typedef {object} Sample
 * @property {number} at The instance's uptime at the later reply, in milliseconds.
 * @property {Activity['contexts']} contexts
 * @property {Activity['servers']} servers
 * @property {number} requests Per second.
 * @property {number} refusals Per second.
 * @property {number} contextWaitMs The mean per lease.
 * @property {number} connectionWaitMs The mean per lease.
 * @property {Map<string, number>} tenants Requests per second, by tenant id.
 */

export const SPAN_MS = 120_000;
/** After this many replies in a row from other instances, the page follows the latest of them. */
const REPLIES_BEFORE_SWITCHING = 3;

/** The last two minutes of one instance's activity. */
export class History {
  /** @type {Sample[]} */
  samples = [];
  latest;
  #repliesFromOthers = 0;

  /** @param {Activity} first */
  constructor(first) {
    this.latest = first;
  }

  /** @param {Activity} activity */
  add(activity) {
    // Behind a load balancer, counters of two instances must not be subtracted from each other.
    if (activity.instance === this.latest.instance) {
      this.samples.push(sampleBetween(this.latest, activity));
    } else {
      this.#repliesFromOthers++;
      if (this.#repliesFromOthers < REPLIES_BEFORE_SWITCHING) return;
      this.samples = [];
    }
    this.#repliesFromOthers = 0;
    this.latest = activity;
    this.samples = this.samples.filter(({ at }) => at >= activity.uptimeMs - SPAN_MS);
  }
}

/**
 * @param {Activity} before
 * @param {Activity} now
 * @returns {Sample}
 */
function sampleBetween(before, now) {
  const seconds = (now.uptimeMs - before.uptimeMs) / 1000;
  /** @param {keyof Activity['totals']} name */
  const increase = (name) => now.totals[name] - before.totals[name];
  const leases = Math.max(1, increase('leases'));
  /** @type {Sample['tenants']} */
  const tenants = new Map();
  for (const { id, total } of now.tenants) {
    const earlier = before.tenants.find((tenant) => tenant.id === id)?.total.requests;
    // A tenant has no rate if it is new in the list, or if its counter has started again.
    if (earlier === undefined || earlier > total.requests) continue;
    tenants.set(id, (total.requests - earlier) / seconds);
  }
  return {
    at: now.uptimeMs,
    contexts: now.contexts,
    servers: now.servers,
    requests: increase('requests') / seconds,
    refusals: increase('refusals') / seconds,
    contextWaitMs: increase('contextWaitMs') / leases,
    connectionWaitMs: increase('connectionWaitMs') / leases,
    tenants,
  };
}
