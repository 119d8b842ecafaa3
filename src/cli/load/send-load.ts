import { createHistogram } from 'node:perf_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { codeOf, type Reply } from './api-client.ts';
import type { TenantFixture } from './fixtures.ts';
import { HttpConnection } from './http-connection.ts';
import type { ReplyChecker } from './reply-checker.ts';
import type { LoadOptions } from './load-options.ts';
import { requestMix, type LoadRequest } from './request-mix.ts';

const REQUEST_TIMEOUT_MS = 10_000;
const MS_PER_SECOND = 1000;
const MICROSECONDS_PER_MS = 1000;

export interface TrafficReport {
  seconds: number;
  /** Requests that got a complete reply, whatever its status. */
  requests: number;
  reads: number;
  writes: number;
  requestsPerSecond: number;
  latencyMs: Record<'p50' | 'p90' | 'p99' | 'max', number>;
  /** Counts by status and error code, such as `429 TENANT_BUSY`, or by socket error. */
  errors: Record<string, number>;
}

interface LoadRun {
  url: string;
  tenants: TenantFixture[];
  isolation: ReplyChecker;
  /** Ends the run early. */
  signal: AbortSignal;
  /** Called once a second and at the end, with the number of replies so far. */
  onProgress: (requests: number) => void;
  requestTimeoutMs?: number;
}

/**
 * Opens `concurrency` connections, each of which sends its next request as soon as the last one is
 * answered, and passes every reply to `isolation`. Requests that are still unanswered when the time
 * is up are abandoned, and count neither as requests nor as errors.
 */
export async function sendLoad(run: LoadRun, options: LoadOptions): Promise<TrafficReport> {
  const { tenants, isolation, signal, onProgress, requestTimeoutMs = REQUEST_TIMEOUT_MS } = run;
  const url = new URL(run.url);
  const nextRequest = requestMix(url, tenants, options);
  const counts = { reads: 0, writes: 0 };
  const errors: TrafficReport['errors'] = {};
  // A histogram records only whole numbers, and milliseconds would be too coarse.
  const latencyMicroseconds = createHistogram();
  let running = true;

  function countError(code: string): void {
    errors[code] = (errors[code] ?? 0) + 1;
  }

  function countReply({ tenant, kind }: LoadRequest, reply: Reply, elapsedMs: number): void {
    latencyMicroseconds.record(Math.ceil(elapsedMs * MICROSECONDS_PER_MS));
    counts[kind === 'write' ? 'writes' : 'reads']++;
    if (reply.status >= 300) countError(codeOf(reply));
    isolation.check(tenant, reply, kind !== 'list');
  }

  async function keepSending(connection: HttpConnection): Promise<void> {
    while (running) {
      const request = nextRequest();
      const sentAt = performance.now();
      let reply: Reply;
      try {
        reply = await connection.send(request);
      } catch (error) {
        if (running) countError((error as NodeJS.ErrnoException).code ?? 'UNKNOWN');
        // A connect can fail without any I/O, as with EMFILE. Retrying at once would starve timers.
        await nextTurn();
        continue;
      }
      countReply(request, reply, performance.now() - sentAt);
    }
  }

  const startedAt = performance.now();
  const connections = Array.from(
    { length: options.concurrency },
    () => new HttpConnection(url.origin, requestTimeoutMs),
  );
  const senders = connections.map(keepSending);
  const progress = setInterval(() => onProgress(counts.reads + counts.writes), MS_PER_SECOND);
  // An abort only ends the wait early. The run still gets its report.
  await sleep(options.duration * MS_PER_SECOND, undefined, { signal }).catch(() => {});
  const elapsedSeconds = (performance.now() - startedAt) / MS_PER_SECOND;
  running = false;
  clearInterval(progress);
  await Promise.all(connections.map((connection) => connection.close()));
  await Promise.all(senders);

  const requests = counts.reads + counts.writes;
  onProgress(requests);
  const latencyAt = (percentile: number): number =>
    toHundredths(latencyMicroseconds.percentile(percentile) / MICROSECONDS_PER_MS);
  return {
    seconds: toHundredths(elapsedSeconds),
    requests,
    ...counts,
    requestsPerSecond: Math.round(requests / elapsedSeconds),
    latencyMs: { p50: latencyAt(50), p90: latencyAt(90), p99: latencyAt(99), max: latencyAt(100) },
    errors,
  };
}

const toHundredths = (value: number): number => Math.round(value * 100) / 100;
