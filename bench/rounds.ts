import { fork } from 'node:child_process';
import { once } from 'node:events';
import { load, median } from './load.ts';

/** Starts one of `servers/` in a process of its own. */
export async function startServer(scope, kind, options) {
  const child = fork(`${import.meta.dirname}/servers/main.ts`, {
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
  return { port: await ask({ kind, options }), memory: () => ask('memory') };
}

/**
 * Measures each `{ port, next }` in alternating rounds, after a warm-up. The first is the subject:
 * a row gives its ratio to that contestant, as the median and the range of the rounds' ratios.
 */
export async function compare(title, contestants, { rounds, seconds, before = async () => {} }) {
  const entries = Object.entries(contestants).map(([name, c]) => ({
    name,
    ...c,
    rates: [],
    errors: 0,
  }));
  for (let round = -1; round < rounds; round++) {
    for (const entry of round % 2 ? entries : entries.toReversed()) {
      await before(entry);
      // A process that has been idle is slow for a moment, so every round has a run-up.
      await load(entry.port, entry.next, { seconds: round < 0 ? seconds : seconds / 2 });
      const { perSecond, errors } = await load(entry.port, entry.next, { seconds });
      entry.errors += errors;
      if (round >= 0) entry.rates.push(perSecond);
    }
  }
  const [subject] = entries;
  const rows = entries.map(({ name, rates, errors }) => {
    const ratios = rates.map((rate, round) => subject.rates[round] / rate);
    const range = `${Math.min(...ratios).toFixed(2)}–${Math.max(...ratios).toFixed(2)}`;
    return {
      name,
      perSecond: Math.round(median(rates)),
      ratio: +median(ratios).toFixed(2),
      range,
      errors,
    };
  });
  console.log(`\n${title} (ratio: ${subject.name} to this)`);
  console.table(Object.fromEntries(rows.map(({ name, ...row }) => [name, row])));
  if (rows.some(({ errors }) => errors > 0)) process.exitCode = 1;
  return { title, rows };
}
