import { h } from './dom.js';
import { SPAN_MS } from './history.js';

/** A plot shows this much at first, and widens as samples come. */
const FIRST_SPAN_MS = 15_000;

export function spanOf(samples) {
  const covered = samples.length > 0 ? samples.at(-1).at - samples[0].at : 0;
  return Math.min(SPAN_MS, Math.max(FIRST_SPAN_MS, covered));
}

export const createPlot = () =>
  h('svg', { class: 'plot', viewBox: '0 0 100 100', preserveAspectRatio: 'none', role: 'img' });

/** Draws each of `lines`, `{ tone, read(sample) }`, from 0 to `top`, with the first in front. */
export function drawPlot(plot, samples, lines, top) {
  const span = spanOf(samples);
  const x = ({ at }) => (100 - (100 * (samples.at(-1).at - at)) / span).toFixed(2);
  const draw = ({ tone, read }) => {
    const known = samples.filter((sample) => read(sample) !== undefined);
    const points = known
      .map((s) => `${x(s)},${Math.max(0, 100 - (100 * read(s)) / top).toFixed(1)}`)
      .join(' ');
    const area = known.length > 0 ? `${x(known[0])},100 ${points} ${x(known.at(-1))},100` : '';
    return h('g', { class: tone }, h('polygon', { points: area }), h('polyline', { points }));
  };
  // A red line along the floor would look like trouble.
  const shown = lines.filter(({ read }, at) => at === 0 || samples.some(read));
  plot.replaceChildren(...shown.map(draw).reverse());
}

/** A round number that no value of the lines passes. */
export function ceilingOf(samples, lines) {
  const most = Math.max(
    1,
    ...samples.flatMap((sample) => lines.map(({ read }) => read(sample) ?? 0)),
  );
  const unit = 10 ** Math.floor(Math.log10(most));
  return unit * [1, 2, 3, 5, 10].find((step) => step * unit >= most);
}
