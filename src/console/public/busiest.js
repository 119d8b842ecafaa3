/** @import { Usage } from '../replies.js' */
/** @import { History } from './history.js' */
/** @import { Row } from './keyed-list.js' */
/** @import { Line } from './plot.js' */
import { find, h, setText } from './dom.js';
import { formatNumber, formatDuration } from './format.js';
import { keyedList } from './keyed-list.js';
import { ceilingOf, createPlot, drawPlot } from './plot.js';

/**
 * One row's data. `top` and `maxDatabaseMs` are the same for all rows, so that they share a scale.
 * @typedef {Usage & { id: string, leased: number, line: Line, top: number, maxDatabaseMs: number }} BusyTenant
 */

const MAX_ROWS = 6;
const SORT_KEYS = /** @type {const} */ (['databaseMs', 'requests', 'waitMs', 'refusals', 'leased']);

/**
 * Sets up the table of the busiest tenants, and returns a function that redraws it.
 * @param {History} history
 * @param {(id: string) => void} onChoose Called when a tenant's name is clicked.
 */
export function startBusiest(history, onChoose) {
  const panel = find('#busiest');
  const show = keyedList(find('tbody', panel), (/** @type {BusyTenant} */ { id }) =>
    createRow(id, history, onChoose),
  );
  /** @type {(typeof SORT_KEYS)[number]} */
  let sortKey = 'databaseMs';

  for (const key of SORT_KEYS) {
    const button = find(`[data-by="${key}"]`, panel);
    button.addEventListener('click', () => {
      find('[aria-sort]', panel).removeAttribute('aria-sort');
      button.parentElement?.setAttribute('aria-sort', 'descending');
      sortKey = key;
      draw();
    });
  }

  function draw() {
    const all = history.latest.tenants.map(({ id, leased, recent }) => ({ id, leased, ...recent }));
    const tenants = all.sort((a, b) => b[sortKey] - a[sortKey]).slice(0, MAX_ROWS);
    /** @type {(tenant: { id: string }) => Line} */
    const lineOf = ({ id }) => ({ color: 'blue', read: (sample) => sample.tenants.get(id) });
    const top = ceilingOf(history.samples, tenants.map(lineOf));
    const maxDatabaseMs = Math.max(1, ...tenants.map(({ databaseMs }) => databaseMs));
    show(tenants.map((tenant) => ({ ...tenant, line: lineOf(tenant), top, maxDatabaseMs })));
    find('table', panel).hidden = tenants.length === 0;
    find('.state', panel).hidden = tenants.length > 0;
  }
  return draw;
}

/**
 * @param {string} id
 * @param {History} history
 * @param {(id: string) => void} onChoose
 * @returns {Row<BusyTenant>}
 */
function createRow(id, history, onChoose) {
  const plot = createPlot();
  const time = h('span');
  const share = h('progress', { 'aria-hidden': 'true' });
  /** @param {Node[]} children */
  const number = (...children) => h('td', { class: 'number' }, ...children);
  const [requests, waited, refused, leased] = [number(), number(), number(), number()];
  const name = h(
    'button',
    { class: 'link clip', title: `Find ${id}`, onclick: () => onChoose(id) },
    id,
  );
  return {
    element: h(
      'tr',
      {},
      h('td', {}, name),
      h('td', { class: 'wide' }, plot),
      number(time, share),
      requests,
      waited,
      refused,
      leased,
    ),
    update(tenant) {
      drawPlot(plot, history.samples, [tenant.line], tenant.top);
      plot.ariaLabel = `${formatNumber(history.samples.at(-1)?.tenants.get(id) ?? 0)} per second`;
      share.value = tenant.databaseMs / tenant.maxDatabaseMs;
      setText(time, formatDuration(tenant.databaseMs));
      setText(requests, formatNumber(tenant.requests));
      setText(waited, formatDuration(tenant.waitMs));
      setText(refused, formatNumber(tenant.refusals));
      refused.classList.toggle('alarm', tenant.refusals > 0);
      setText(leased, formatNumber(tenant.leased));
    },
  };
}
