import { clearTimeout, setTimeout } from '../timers.ts';

/** Whether `work` resolves or rejects within `ms`. The work is not cancelled if it takes longer. */
export function settlesWithin(ms: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms, false);
    const settled = (): void => {
      clearTimeout(timer);
      resolve(true);
    };
    work.then(settled, settled);
  });
}
