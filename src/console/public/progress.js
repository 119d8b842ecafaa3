import { count } from './format.js';

/** A move's phases, in order. */
const MOVE = {
  prepare: 'Preparing the target',
  copy: 'Copying rows',
  verify: 'Verifying the copy',
  'catch-up': 'Catching up',
  fence: 'Pausing briefly',
  switch: 'Switching over',
  'clean-up': 'Cleaning up',
};

export const isOpen = ({ status }) => status === 'queued' || status === 'running';

/** How far an open operation has come, as words and as a fraction. */
export function progressOf({ kind, status, progress }) {
  if (!progress)
    return { text: status === 'queued' ? 'Waiting to start' : 'Starting', fraction: 0 };
  const { phase, done, total } = progress;
  const part = total ? done / total : 0;
  const amount = total ? `: ${count(done)} of ${count(total)}` : done ? `: ${count(done)}` : '';
  const phases = Object.keys(MOVE);
  const step = kind === 'move' ? phases.indexOf(phase) : -1;
  if (step < 0) return { text: phase + amount, fraction: part };
  return { text: MOVE[phase] + amount, fraction: (step + (total ? part : 0.5)) / phases.length };
}
