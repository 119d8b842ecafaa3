import { randomInt } from 'node:crypto';
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { createHistogram } from 'node:perf_hooks';
import autocannon from 'autocannon';
import { codeOf } from './api.ts';
import type { Stocked } from './fixtures.ts';
import type { LoadOptions } from './load-options.ts';
import type { Ownership } from './ownership.ts';
import { zipf } from './zipf.ts';

const PAGES_AMONG_READS = 0.2;

export interface Figures {
  seconds: number;
  requests: number;
  reads: number;
  writes: number;
  requestsPerSecond: number;
  latencyMs: Record<'p50' | 'p90' | 'p99' | 'max', number>;
  /** By status and code, or by the socket's error. */
  errors: Record<string, number>;
}

interface Asked {
  tenant: Stocked;
  kind: 'get' | 'page' | 'write';
}

interface Run {
  url: string;
  tenants: Stocked[];
  ownership: Ownership;
  signal: AbortSignal;
  onSecond: (requests: number) => void;
}

/** Sends the load, and shows every reply to `ownership`. */
export async function fire(run: Run, options: LoadOptions): Promise<Figures> {
  const { url, tenants, ownership, signal, onSecond } = run;
  const pick = zipf(tenants, options.skew);
  const products = `${new URL(url).pathname.replace(/\/+$/, '')}/v1/products`;
  const counts = { reads: 0, writes: 0 };
  const errors: Figures['errors'] = {};
  const countError = (code: string): void => void (errors[code] = (errors[code] ?? 0) + 1);
  // autocannon's own rounds down to whole milliseconds.
  const micros = createHistogram();

  const request: autocannon.Request = {
    setupRequest(defaults, context) {
      const tenant = pick(Math.random());
      const read = Math.random() < PAGES_AMONG_READS ? 'page' : 'get';
      const kind = Math.random() * 100 < options.writes ? 'write' : read;
      Object.assign(context, { tenant, kind } satisfies Asked);
      const { productIds, api } = tenant;
      const headers = { authorization: api.authorization };
      if (kind === 'page') return { ...defaults, headers, path: `${products}?limit=20` };
      const path = `${products}/${productIds[randomInt(productIds.length)]}`;
      if (kind === 'get') return { ...defaults, headers, path };
      return {
        ...{ ...defaults, path, method: 'PATCH' },
        headers: { ...headers, 'content-type': 'application/json' },
        body: `{"priceCents":${randomInt(1, 100_000)}}`,
      };
    },
    onResponse(status, text, context) {
      const { tenant, kind } = context as Asked;
      counts[kind === 'write' ? 'writes' : 'reads']++;
      if (status >= 300) countError(codeOf({ status, text }));
      ownership.check(tenant, { status, text }, kind !== 'page');
    },
  };

  const { duration: seconds } = await new Promise<autocannon.Result>((resolve, reject) => {
    const { concurrency: connections, duration } = options;
    const instance = autocannon(
      { url, connections, duration, requests: [request], setupClient, ...{ sampleInt: 100 } },
      (error: Error | null, result) => (error ? reject(error) : resolve(result)),
    );
    instance.on('response', (_client, _status, _bytes, ms) => micros.record(Math.ceil(ms * 1000)));
    instance.on('reqError', (error: NodeJS.ErrnoException) => countError(error.code ?? 'TIMEOUT'));
    instance.on('tick', () => onSecond(counts.reads + counts.writes));
    signal.addEventListener('abort', () => instance.stop());
  });

  const requests = counts.reads + counts.writes;
  const ms = (percentile: number): number => Math.round(micros.percentile(percentile) / 10) / 100;
  return {
    ...{ seconds, requests, ...counts, requestsPerSecond: Math.round(requests / seconds) },
    latencyMs: { p50: ms(50), p90: ms(90), p99: ms(99), max: ms(100) },
    errors,
  };
}

/**
 * autocannon reconnects on both the end and the error of a socket, which can leave a client with
 * two. A reply on the older one would be taken for the answer to another tenant's request.
 */
function setupClient(client: EventEmitter & { conn?: Socket }): void {
  let current: Socket | undefined;
  client.on('request', () => {
    if (current !== client.conn) current?.destroy();
    current = client.conn;
  });
}
