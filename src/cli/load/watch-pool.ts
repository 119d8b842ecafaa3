import { setTimeout as sleep } from 'node:timers/promises';
import type { ApiClient } from './api-client.ts';

const SAMPLE_INTERVAL_MS = 100;

interface PoolSample {
  contexts: { waiting: number };
  servers: Record<string, { waiting: number; opened: number }>;
}

export interface PoolReport {
  /** The peaks are the longest queues that any sample showed. */
  peakWaitingForContext: number;
  peakWaitingForConnection: number;
  connectionsOpened: number;
}

/** Starts sampling `/admin/pool`. Returns a function that stops the sampling and reports. */
export async function watchPool(admin: ApiClient): Promise<() => Promise<PoolReport>> {
  const sum = ({ servers }: PoolSample, field: 'waiting' | 'opened'): number =>
    Object.values(servers).reduce((total, server) => total + server[field], 0);
  const read = (): Promise<PoolSample> => admin.expect('GET', '/admin/pool');
  const openedBefore = sum(await read(), 'opened');
  let report = { peakWaitingForContext: 0, peakWaitingForConnection: 0, connectionsOpened: 0 };
  let watching = true;

  async function sample(): Promise<void> {
    const now = await read();
    report = {
      peakWaitingForContext: Math.max(report.peakWaitingForContext, now.contexts.waiting),
      peakWaitingForConnection: Math.max(report.peakWaitingForConnection, sum(now, 'waiting')),
      connectionsOpened: sum(now, 'opened') - openedBefore,
    };
  }

  async function keepSampling(): Promise<void> {
    while (watching) {
      await sleep(SAMPLE_INTERVAL_MS);
      // Ignored: a server that fails here also fails the load's requests, which are reported.
      await sample().catch(() => {});
    }
  }

  const sampling = keepSampling();
  return async () => {
    watching = false;
    await sampling;
    return report;
  };
}
