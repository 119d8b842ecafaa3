import { randomBytes } from 'node:crypto';
import { SingleBar } from 'cli-progress';
import { printError, printJson, printTable } from '../output.ts';
import { sendLoad, type TrafficReport } from './send-load.ts';
import { Fixtures } from './fixtures.ts';
import type { LoadOptions } from './load-options.ts';
import { ReplyChecker } from './reply-checker.ts';
import { findServer } from './find-server.ts';
import { watchPool, type PoolReport } from './watch-pool.ts';

interface LoadReport extends TrafficReport {
  tenants: number;
  foreignReplies: number;
  /** Null without an admin token. */
  pool: PoolReport | null;
}

export async function runLoad(options: LoadOptions): Promise<void> {
  const runId = `load-${randomBytes(4).toString('hex')}`;
  const server = await findServer(options, runId);
  const fixtures = new Fixtures(server, runId);
  const { tenants } = fixtures;
  const isolation = new ReplyChecker(tenants, runId);
  if (tenants.length === 1)
    printError('With only one tenant, the run cannot detect a leak between tenants.');
  const signal = interruptSignal();

  let report: LoadReport;
  try {
    await withCountingBar('Preparing', tenants.length, 'tenants', (bar) =>
      fixtures.create(options.mode, signal, () => bar.increment()),
    );
    signal.throwIfAborted();
    await isolation.requestOtherTenantsProducts();
    const stopWatching = server.admin && (await watchPool(server.admin));
    signal.throwIfAborted();
    const traffic = await withCountingBar('Loading', options.duration, 's', (bar) => {
      const onProgress = (requests: number): void =>
        bar.increment(bar.getProgress() < 1 ? 1 : 0, { note: `, ${requests} requests` });
      return sendLoad({ url: server.url, tenants, isolation, signal, onProgress }, options);
    });
    const pool = (await stopWatching?.()) ?? null;
    report = {
      tenants: tenants.length,
      ...traffic,
      foreignReplies: isolation.foreignReplies,
      pool,
    };
    if (options.json) printJson(report);
    else printTable(rowsOf(report));
  } finally {
    await fixtures.remove();
  }

  if (isolation.foreignReplies > 0) {
    throw new Error(
      `The server mixes tenants: ${isolation.foreignReplies} replies were not their tenant's. ` +
        `In the first, ${isolation.firstProblem}.`,
    );
  }
  if (countErrorReplies(report) === report.requests) throw new Error('No request succeeded.');
}

/** Counts the errors that have an HTTP status. Socket errors are not among `requests`. */
function countErrorReplies({ errors }: LoadReport): number {
  const withStatus = Object.entries(errors).filter(([code]) => /^\d/.test(code));
  return withStatus.reduce((sum, [, count]) => sum + count, 0);
}

/** The first Ctrl-C ends the run early and cleans up. The second ends the process. */
function interruptSignal(): AbortSignal {
  const controller = new AbortController();
  const abort = (): void => controller.abort(new Error('Interrupted.'));
  process.once('SIGINT', abort).once('SIGTERM', abort);
  return controller.signal;
}

async function withCountingBar<T>(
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

function rowsOf({ latencyMs, errors, pool, ...report }: LoadReport): object[] {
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
