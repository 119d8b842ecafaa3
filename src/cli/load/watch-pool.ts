import { setTimeout as sleep } from 'node:timers/promises';
import type { Api } from './api.ts';

const SAMPLE_MS = 100;

interface Sample {
  contexts: { waiting: number };
  servers: Record<string, { waiting: number; opened: number }>;
}

export interface PoolFigures {
  /** The longest queues among the samples. */
  peakWaitingForContext: number;
  peakWaitingForConnection: number;
  connectionsOpened: number;
}

/** Samples `/admin/pool` until the function that it returns is called. */
export async function watchPool(admin: Api): Promise<() => Promise<PoolFigures>> {
  const sum = ({ servers }: Sample, field: 'waiting' | 'opened'): number =>
    Object.values(servers).reduce((total, server) => total + server[field], 0);
  const read = (): Promise<Sample> => admin.expect('GET', '/admin/pool');
  const openedBefore = sum(await read(), 'opened');
  let figures = { peakWaitingForContext: 0, peakWaitingForConnection: 0, connectionsOpened: 0 };
  let watching = true;

  async function sample(): Promise<void> {
    const now = await read();
    figures = {
      peakWaitingForContext: Math.max(figures.peakWaitingForContext, now.contexts.waiting),
      peakWaitingForConnection: Math.max(figures.peakWaitingForConnection, sum(now, 'waiting')),
      connectionsOpened: sum(now, 'opened') - openedBefore,
    };
  }
  const sampling = (async () => {
    // A server that fails here fails the load's requests too, and those are reported.
    while (watching)
      await sleep(SAMPLE_MS)
        .then(sample)
        .catch(() => {});
  })();
  return async () => {
    watching = false;
    await sampling;
    return figures;
  };
}
