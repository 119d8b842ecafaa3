import { find, h, setText } from './dom.js';
import { count, duration } from './format.js';
import { ceilingOf, createPlot, drawPlot, spanOf } from './plot.js';

/** Builds the four charts, and gives the function that redraws them. */
export function startCharts(history) {
  const server = h('select', { 'aria-label': 'Server', onchange: () => draw() });
  const onServer =
    (read) =>
    ({ servers }) =>
      servers[server.value] && read(servers[server.value]);
  const budget = onServer(({ max }) => max);
  const charts = [
    createChart({
      title: 'Requests',
      headline: ({ requests }) => [count(requests), 'per second'],
      lines: [
        { label: 'All', tone: 'blue', read: ({ requests }) => requests },
        { label: 'Refused', tone: 'red', read: ({ refusals }) => refusals },
      ],
    }),
    createChart({
      title: 'Contexts',
      headline: ({ contexts }) => [count(contexts.leased), `of ${count(contexts.max)} leased`],
      lines: [
        { label: 'Leased', tone: 'violet', read: ({ contexts }) => contexts.leased },
        { label: 'Waiting', tone: 'amber', read: ({ contexts }) => contexts.waiting },
      ],
    }),
    createChart({
      title: 'Connections',
      control: server,
      budget,
      headline: (sample) => [
        count(onServer(({ open }) => open)(sample) ?? 0),
        `of ${count(budget(sample) ?? 0)} open`,
      ],
      lines: [
        { label: 'In use', tone: 'green', read: onServer(({ open, idle }) => open - idle) },
        { label: 'Open', tone: 'grey', read: onServer(({ open }) => open) },
        { label: 'Waiting', tone: 'amber', read: onServer(({ waiting }) => waiting) },
      ],
    }),
    createChart({
      title: 'Waits',
      format: duration,
      headline: (sample) => [duration(sample.contextWaitMs + sample.connectionWaitMs), 'per lease'],
      lines: [
        { label: 'Connection', tone: 'green', read: ({ connectionWaitMs }) => connectionWaitMs },
        { label: 'Context', tone: 'violet', read: ({ contextWaitMs }) => contextWaitMs },
      ],
    }),
  ];
  find('#charts').append(...charts.map(({ element }) => element));

  function draw() {
    const names = Object.keys(history.latest.servers);
    if (names.join() !== [...server.options].map(({ value }) => value).join()) {
      const chosen = server.value;
      server.replaceChildren(
        ...names.map((name) => new Option(name, name, false, name === chosen)),
      );
    }
    for (const chart of charts) chart.draw(history.samples);
  }
  return draw;
}

/** With a `budget`, that is the top of the chart, and a longer queue is cut off there. */
function createChart({ title, control, headline, lines, budget, format = count }) {
  const [figure, unit] = [h('strong', {}, '–'), h('span', { class: 'muted' })];
  const [scale, period] = [h('span'), h('span')];
  const values = lines.map(() => h('b', {}, '–'));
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
      ...lines.map(({ label, tone }, at) => h('li', { class: tone }, `${label} `, values[at])),
    ),
  );

  function draw(samples) {
    const last = samples.at(-1);
    const limit = last && budget?.(last);
    const top = limit ?? ceilingOf(samples, lines);
    drawPlot(plot, samples, lines, top);
    setText(scale, limit ? `Budget ${count(limit)}` : format(top));
    setText(period, `last ${Math.round(spanOf(samples) / 1000)} s`);
    plot.ariaLabel = `${title}, ${period.textContent}, from 0 to ${format(top)}`;
    if (!last) return;
    headline(last).forEach((text, at) => setText([figure, unit][at], text));
    lines.forEach(({ read }, at) => setText(values[at], format(read(last) ?? 0)));
  }
  return { element, draw };
}
