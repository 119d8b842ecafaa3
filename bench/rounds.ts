import { fork } from 'node:child_process';
import { once } from 'node:events';
import { load, median } from './load.ts';

/** Starts one of `servers/` in a process of its own. `stdout` may be a file's descriptor. */
export async function startServer(scope, kind, options, stdout = 'inherit') {
  const child = fork(`${import.meta.dirname}/servers/main.ts`, {
    stdio: ['inherit', stdout, 'inherit', 'ipc'],
    execArgv: ['--expose-gc', ...(process.env.BENCH_NODE_OPTIONS?.split(' ') ?? [])],
  });
  const exited = once(child, 'exit');
  scope.teardown(() => (child.connected && child.disconnect(), exited));
  const died = exited.then(() => [new Error(`The ${kind} server ended.`)]);
  const ask = async (message) => {
    child.send(message);
    const [answer] = await Promise.race([once(child, 'message'), died]);
    if (answer instanceof Error) throw answer;
    return answer;
  };
  return {
    port: await ask({ kind, options }),
    memory: () => ask('memory'),
    connects: () => ask('connects'),
  };
}

/**
 * Measures each `{ port, next }` in alternating rounds, after a warm-up. The first is the subject:
 * a row gives its ratio to that contestant, as the median and the range of the rounds' ratios.
 * With `countMisses` it also gives the connects per request.
 */
export async function compare(
  title,
  contestants,
  { rounds, seconds, connections, countMisses, before = async () => {} },
) {
  const entries = Object.entries(contestants).map(([name, c]) => ({
    name,
    ...c,
    rates: [],
    missRates: [],
    errors: 0,
  }));
  for (let round = -1; round < rounds; round++) {
    for (const entry of round % 2 ? entries : entries.toReversed()) {
      await before(entry);
      // A process that has been idle is slow for a moment, so every round has a run-up.
      await load(entry.port, entry.next, {
        connections,
        seconds: round < 0 ? seconds : seconds / 2,
      });
      const connectsBefore = countMisses && (await entry.connects());
      const { perSecond, errors } = await load(entry.port, entry.next, { connections, seconds });
      const connects = countMisses && (await entry.connects()) - connectsBefore;
      entry.errors += errors;
      if (round < 0) continue;
      entry.rates.push(perSecond);
      entry.missRates.push(connects / (perSecond * seconds));
    }
  }
  const [subject] = entries;
  const rows = entries.map(({ name, rates, missRates, errors }) => {
    const ratios = rates.map((rate, round) => subject.rates[round] / rate);
    const range = `${Math.min(...ratios).toFixed(2)}–${Math.max(...ratios).toFixed(2)}`;
    return {
      name,
      perSecond: Math.round(median(rates)),
      ratio: +median(ratios).toFixed(2),
      range,
      ...(countMisses && { missRate: +median(missRates).toFixed(2) }),
      errors,
    };
  });
  console.log(`\n${title} (ratio: ${subject.name} to this)`);
  console.table(Object.fromEntries(rows.map(({ name, ...row }) => [name, row])));
  if (rows.some(({ errors }) => errors > 0)) process.exitCode = 1;
  return { title, rows };
}
