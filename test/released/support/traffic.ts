import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../support/app.ts';

/** Between one tenant's rounds, so that the traffic leaves time for the work under test. */
const REST_MS = 300;

/**
 * Keeps writing and reading as each tenant on one server. The text of every acknowledged write goes
 * into `acknowledged[tenant]`, under the name of its table.
 */
export function startTraffic(t, server, acknowledged) {
  const ids = Object.keys(acknowledged);
  const rounds = Object.fromEntries(ids.map((id) => [id, 0]));
  const failures = [];
  let running = true;

  async function writeAndRead(call, written) {
    const text = randomUUID();
    for (const table of ['notes', 'papers']) {
      await call('POST', `/v1/${table}`, { text });
      written[table].push(text);
    }
    const { id } = await call('POST', '/v1/customers', { name: text });
    written.customers.push(text);
    const { name } = await call('GET', `/v1/customers/${id}`);
    if (name !== text) throw new Error(`Wrote ${text}, and read ${name}.`);
  }

  const loops = ids.map(async (id) => {
    const call = server.as(id);
    while (running) {
      await writeAndRead(call, acknowledged[id]).catch((error) => {
        failures.push(`${id}: ${error.message}`);
      });
      rounds[id]++;
      await sleep(REST_MS);
    }
  });
  /** Lets the rounds end, and gives the failures that have not been reported. */
  async function stop() {
    running = false;
    await Promise.all(loops);
    return failures.splice(0);
  }
  t.teardown(stop);

  return {
    stop,
    /** Waits for a whole new round of every tenant, and gives the failures since the last call. */
    async failures() {
      const before = { ...rounds };
      await eventually(() => ids.every((id) => rounds[id] >= before[id] + 2), 60_000);
      return failures.splice(0);
    },
  };
}
