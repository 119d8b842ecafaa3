/** @import { Sample } from './history.js' */
/** @import { Line } from './plot.js' */
import { h, setText } from './dom.js';
import { formatNumber } from './format.js';
import { ceilingOf, createPlot, drawPlot, spanOf } from './plot.js';

/**
 * Creates a card with a headline figure, a plot and a legend.
 * @param {object} options
 * @param {string} options.title
 * @param {HTMLElement} [options.control] Shown beside the title.
 * @param {(latest: Sample) => [figure: string, unit: string]} options.headline
 * @param {(Line & { label: string })[]} options.lines
 * @param {Line['read']} [options.budget] The top of the axis. Higher values are cut off there.
 * @param {(value: number) => string} [options.format]
 */
export function createChart({ title, control, headline, lines, budget, format = formatNumber }) {
  const figure = h('strong', {}, '–');
  const unit = h('span', { class: 'muted' });
  const scale = h('span');
  const period = h('span');
  const legend = lines.map((line) => ({ ...line, value: h('b', {}, '–') }));
  const plot = createPlot();
  const element = h(
    'article',
    { class: 'card chart', 'aria-label': title },
    h('header', {}, h('h2', {}, title), control),
    h('p', {}, figure, ' ', unit),
    h('p', { class: 'axis' }, scale, period),
    plot,
    h(
      'ul',
      {},
      ...legend.map(({ label, color, value }) => h('li', { class: color }, `${label} `, value)),
    ),
  );

  /** @param {Sample[]} samples */
  function draw(samples) {
    const last = samples.at(-1);
    const limit = last && budget?.(last);
    const top = limit ?? ceilingOf(samples, lines);
    drawPlot(plot, samples, lines, top);
    setText(scale, limit ? `Budget ${formatNumber(limit)}` : format(top));
    setText(period, `last ${Math.round(spanOf(samples) / 1000)} s`);
    plot.ariaLabel = `${title}, ${period.textContent}, from 0 to ${format(top)}`;
    if (!last) return;
    const [figureText, unitText] = headline(last);
    setText(figure, figureText);
    setText(unit, unitText);
    for (const { read, value } of legend) setText(value, format(read(last) ?? 0));
  }
  return { element, draw };
}
