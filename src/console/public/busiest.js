import { find, h, keyedList, setText } from './dom.js';
import { count, duration } from './format.js';
import { ceilingOf, createPlot, drawPlot } from './plot.js';

const SHOWN = 6;

/** The table of the busiest tenants. Gives the function that redraws it. */
export function startBusiest(history, onChoose) {
  const panel = find('#busiest');
  const show = keyedList(find('tbody', panel), ({ id }) => createRow(id, history, onChoose));
  let order = 'databaseMs';

  for (const button of panel.querySelectorAll('[data-by]')) {
    button.addEventListener('click', () => {
      find('[aria-sort]', panel).removeAttribute('aria-sort');
      button.parentElement.setAttribute('aria-sort', 'descending');
      order = button.dataset.by;
      draw();
    });
  }

  function draw() {
    const all = history.latest.tenants.map(({ id, leased, recent }) => ({ id, leased, ...recent }));
    const tenants = all.sort((a, b) => b[order] - a[order]).slice(0, SHOWN);
    const lineOf = ({ id }) => ({ tone: 'blue', read: (sample) => sample.tenants.get(id) });
    const top = ceilingOf(history.samples, tenants.map(lineOf));
    const mostMs = Math.max(1, ...tenants.map(({ databaseMs }) => databaseMs));
    show(tenants.map((tenant) => ({ ...tenant, line: lineOf(tenant), top, mostMs })));
    find('table', panel).hidden = tenants.length === 0;
    find('.state', panel).hidden = tenants.length > 0;
  }
  return draw;
}

function createRow(id, history, onChoose) {
  const plot = createPlot();
  const [time, share] = [h('span'), h('progress', { 'aria-hidden': 'true' })];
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
      plot.ariaLabel = `${count(history.samples.at(-1)?.tenants.get(id) ?? 0)} per second`;
      share.value = tenant.databaseMs / tenant.mostMs;
      setText(time, duration(tenant.databaseMs));
      setText(requests, count(tenant.requests));
      setText(waited, duration(tenant.waitMs));
      setText(refused, count(tenant.refusals));
      refused.classList.toggle('alarm', tenant.refusals > 0);
      setText(leased, count(tenant.leased));
    },
  };
}
