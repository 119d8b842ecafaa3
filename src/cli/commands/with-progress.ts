import type { Progress } from '../../registry/operations/operation.ts';
import { printable, printError } from '../output.ts';

/** Shows progress on standard error: a bar on a terminal, and elsewhere a line for each phase. */
export async function withProgress<T>(
  work: (show: (progress: Progress) => void) => Promise<T>,
): Promise<T> {
  if (!process.stderr.isTTY) {
    let lastPhase: string | undefined;
    return work(({ phase }) => {
      if (phase !== lastPhase) printError(`${phase}...`);
      lastPhase = phase;
    });
  }
  const { SingleBar } = await import('cli-progress');
  const bar = new SingleBar({
    format: '[{bar}] {count} {phase}',
    clearOnComplete: true,
    // By default cli-progress turns line wrapping off, and Ctrl-C would leave it off.
    linewrap: true,
  });
  bar.start(1, 0, { phase: '', count: '' });
  try {
    return await work(({ phase, done, total }) => {
      bar.setTotal(total || 1);
      const count = total ? `${done}/${total}` : done || '';
      bar.update(total ? done : 0, { phase: printable(phase), count });
    });
  } finally {
    bar.stop();
  }
}
