/** @import { Sample } from './history.js' */
import { svg } from './dom.js';
import { SPAN_MS } from './history.js';

/**
 * @typedef {object} Line
 * @property {string} color A CSS class, such as `blue`.
 * @property {(sample: Sample) => number | undefined} read Undefined if the sample has no value.
 */

/** A plot starts out covering this much time, and covers more as samples arrive. */
const INITIAL_SPAN_MS = 15_000;
/** The width and the height of a plot in its own coordinates. CSS stretches it to fit. */
const SIZE = 100;
/** The top of an axis is a power of ten times one of these, or else the next power of ten. */
const ROUND_STEPS = [1, 2, 3, 5];

/**
 * The time that a plot of `samples` covers, in milliseconds.
 * @param {Sample[]} samples
 */
export function spanOf(samples) {
  const covered = (samples.at(-1)?.at ?? 0) - (samples[0]?.at ?? 0);
  return Math.min(SPAN_MS, Math.max(INITIAL_SPAN_MS, covered));
}

export const createPlot = () =>
  svg('svg', {
    class: 'plot',
    viewBox: `0 0 ${SIZE} ${SIZE}`,
    preserveAspectRatio: 'none',
    role: 'img',
  });

/**
 * Draws `lines` on a scale from 0 to `top`, with the first line in front.
 * @param {SVGElement} plot
 * @param {Sample[]} samples
 * @param {Line[]} lines
 * @param {number} top
 */
export function drawPlot(plot, samples, lines, top) {
  const span = spanOf(samples);
  const now = samples.at(-1)?.at ?? 0;

  /** @param {Line} line */
  function drawLine({ color, read }) {
    const coordinates = samples.flatMap((sample) => {
      const value = read(sample);
      if (value === undefined) return [];
      const x = (SIZE - (SIZE * (now - sample.at)) / span).toFixed(2);
      const y = Math.max(0, SIZE - (SIZE * value) / top).toFixed(1);
      return [{ x, y }];
    });
    const points = coordinates.map(({ x, y }) => `${x},${y}`).join(' ');
    const first = coordinates[0];
    const last = coordinates.at(-1);
    const area = first && last ? `${first.x},${SIZE} ${points} ${last.x},${SIZE}` : '';
    return svg(
      'g',
      { class: color },
      svg('polygon', { points: area }),
      svg('polyline', { points }),
    );
  }

  // Only the first line is drawn when it is all zero: a flat red line would look like a problem.
  const shown = lines.filter(({ read }, index) => index === 0 || samples.some(read));
  plot.replaceChildren(...shown.map(drawLine).reverse());
}

/**
 * The top of the axis: a round number that no value of the lines exceeds.
 * @param {Sample[]} samples
 * @param {Line[]} lines
 */
export function ceilingOf(samples, lines) {
  const values = samples.flatMap((sample) => lines.map(({ read }) => read(sample) ?? 0));
  const highest = Math.max(1, ...values);
  const unit = 10 ** Math.floor(Math.log10(highest));
  return unit * (ROUND_STEPS.find((step) => step * unit >= highest) ?? 10);
}
