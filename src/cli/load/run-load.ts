import { randomBytes } from 'node:crypto';
import { SingleBar } from 'cli-progress';
import { printError, printJson, printTable } from '../output.ts';
import { fire, type Figures } from './fire.ts';
import { Fixtures } from './fixtures.ts';
import type { LoadOptions } from './load-options.ts';
import { Ownership } from './ownership.ts';
import { findTarget } from './target.ts';
import { watchPool, type PoolFigures } from './watch-pool.ts';

interface Report extends Figures {
  tenants: number;
  foreignReplies: number;
  /** Null without an admin token. */
  pool: PoolFigures | null;
}

export async function runLoad(options: LoadOptions): Promise<void> {
  const runId = `load-${randomBytes(4).toString('hex')}`;
  const target = await findTarget(options, runId);
  const fixtures = new Fixtures(target, runId);
  const { tenants } = fixtures;
  const ownership = new Ownership(tenants, runId);
  if (tenants.length === 1) printError('With one tenant, no mix of tenants can be seen.');
  const signal = interruption();

  let report: Report;
  try {
    await withProgress('Preparing', tenants.length, 'tenants', (bar) =>
      fixtures.create(options.mode, signal, () => bar.increment()),
    );
    signal.throwIfAborted();
    await ownership.askForOthers();
    const stopWatching = target.admin && (await watchPool(target.admin));
    signal.throwIfAborted();
    const figures = await withProgress('Loading', options.duration, 's', (bar) => {
      const onSecond = (requests: number): void =>
        bar.increment(bar.getProgress() < 1 ? 1 : 0, { note: `, ${requests} requests` });
      return fire({ url: target.url, tenants, ownership, signal, onSecond }, options);
    });
    const pool = (await stopWatching?.()) ?? null;
    report = { tenants: tenants.length, ...figures, foreignReplies: ownership.foreign, pool };
    if (options.json) printJson(report);
    else printTable(rowsOf(report));
  } finally {
    await fixtures.remove();
  }

  if (ownership.foreign > 0) {
    throw new Error(
      `The server mixes tenants: ${ownership.foreign} replies were not their tenant's. ` +
        `In the first, ${ownership.example}.`,
    );
  }
  const refused = Object.entries(report.errors).filter(([code]) => /^\d/.test(code));
  if (refused.reduce((sum, [, count]) => sum + count, 0) === report.requests) {
    throw new Error('No request succeeded.');
  }
}

/** The first Ctrl-C ends the run early and cleans up. The second ends the process. */
function interruption(): AbortSignal {
  const controller = new AbortController();
  const abort = (): void => controller.abort(new Error('Interrupted.'));
  process.once('SIGINT', abort).once('SIGTERM', abort);
  return controller.signal;
}

async function withProgress<T>(
  title: string,
  total: number,
  unit: string,
  work: (bar: SingleBar) => Promise<T>,
): Promise<T> {
  const format = `${title} [{bar}] {value}/{total} ${unit}{note}`;
  const bar = new SingleBar({ format, barsize: 20, noTTYOutput: true, linewrap: true });
  bar.start(total, 0, { note: '' });
  try {
    return await work(bar);
  } finally {
    bar.stop();
  }
}

function rowsOf({ latencyMs, errors, pool, ...report }: Report): object[] {
  const errorRows = Object.entries(errors).map(([code, count]) => [`Errors: ${code}`, count]);
  return [
    ['Tenants', report.tenants],
    ['Seconds', report.seconds],
    ['Requests', `${report.requests} (${report.reads} reads, ${report.writes} writes)`],
    ['Requests per second', report.requestsPerSecond],
    ...Object.entries(latencyMs).map(([name, ms]) => [`Latency ${name}`, `${ms} ms`]),
    ...(errorRows.length > 0 ? errorRows : [['Errors', 0]]),
    ["Replies not the tenant's", report.foreignReplies],
    ['Most waiting for a context', pool?.peakWaitingForContext],
    ['Most waiting for a connection', pool?.peakWaitingForConnection],
    ['Connections opened', pool?.connectionsOpened],
  ].map(([measure, value]) => ({ measure, value }));
}
