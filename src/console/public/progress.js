/** @import { Operation } from '../replies.js' */
import { formatNumber } from './format.js';

/**
 * The label of each phase of a move, in the order in which they run.
 * @type {Record<string, string>}
 */
const MOVE_PHASES = {
  prepare: 'Preparing the target',
  copy: 'Copying rows',
  verify: 'Verifying the copy',
  'catch-up': 'Catching up',
  fence: 'Pausing briefly',
  switch: 'Switching over',
  'clean-up': 'Cleaning up',
};

/** @param {Operation} operation */
export const isOpen = ({ status }) => status === 'queued' || status === 'running';

/**
 * The progress of a queued or running operation, as text and as a fraction from 0 to 1.
 * @param {Operation} operation
 */
export function progressOf({ kind, status, progress }) {
  if (!progress)
    return { text: status === 'queued' ? 'Waiting to start' : 'Starting', fraction: 0 };
  const { phase, done, total } = progress;
  const part = total ? done / total : 0;
  let amount = '';
  if (total) amount = `: ${formatNumber(done)} of ${formatNumber(total)}`;
  else if (done) amount = `: ${formatNumber(done)}`;
  const phases = Object.keys(MOVE_PHASES);
  const step = kind === 'move' ? phases.indexOf(phase) : -1;
  if (step < 0) return { text: phase + amount, fraction: part };
  // Each phase gets an equal share of the bar. A phase without a total counts as half done.
  return {
    text: MOVE_PHASES[phase] + amount,
    fraction: (step + (total ? part : 0.5)) / phases.length,
  };
}
