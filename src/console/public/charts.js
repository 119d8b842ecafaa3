/** @import { ConnectionCounts } from '../replies.js' */
/** @import { History } from './history.js' */
/** @import { Line } from './plot.js' */
import { createChart } from './chart.js';
import { find, h } from './dom.js';
import { formatNumber, formatDuration } from './format.js';

/**
 * Builds the four charts, and returns a function that redraws them.
 * @param {History} history
 */
export function startCharts(history) {
  const server = h('select', { 'aria-label': 'Server', onchange: () => draw() });
  /**
   * Makes a function that reads a value of the selected server from a sample.
   * @param {(counts: ConnectionCounts) => number} read
   * @returns {Line['read']}
   */
  const ofSelectedServer = (read) => (sample) => {
    const counts = sample.servers[server.value];
    return counts && read(counts);
  };
  const budget = ofSelectedServer(({ max }) => max);
  const charts = [
    createChart({
      title: 'Requests',
      headline: ({ requests }) => [formatNumber(requests), 'per second'],
      lines: [
        { label: 'All', color: 'blue', read: ({ requests }) => requests },
        { label: 'Refused', color: 'red', read: ({ refusals }) => refusals },
      ],
    }),
    createChart({
      title: 'Contexts',
      headline: ({ contexts }) => [
        formatNumber(contexts.leased),
        `of ${formatNumber(contexts.max)} leased`,
      ],
      lines: [
        { label: 'Leased', color: 'violet', read: ({ contexts }) => contexts.leased },
        { label: 'Waiting', color: 'amber', read: ({ contexts }) => contexts.waiting },
      ],
    }),
    createChart({
      title: 'Connections',
      control: server,
      budget,
      headline: (sample) => [
        formatNumber(ofSelectedServer(({ open }) => open)(sample) ?? 0),
        `of ${formatNumber(budget(sample) ?? 0)} open`,
      ],
      lines: [
        {
          label: 'In use',
          color: 'green',
          read: ofSelectedServer(({ open, idle }) => open - idle),
        },
        { label: 'Open', color: 'grey', read: ofSelectedServer(({ open }) => open) },
        { label: 'Waiting', color: 'amber', read: ofSelectedServer(({ waiting }) => waiting) },
      ],
    }),
    createChart({
      title: 'Waits',
      format: formatDuration,
      headline: (sample) => [
        formatDuration(sample.contextWaitMs + sample.connectionWaitMs),
        'per lease',
      ],
      lines: [
        { label: 'Connection', color: 'green', read: ({ connectionWaitMs }) => connectionWaitMs },
        { label: 'Context', color: 'violet', read: ({ contextWaitMs }) => contextWaitMs },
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
