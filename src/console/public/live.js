import { startBusiest } from './busiest.js';
import { startCharts } from './charts.js';
import { find, setBadge, setText } from './dom.js';
import { History } from './history.js';
import { poll } from './poll.js';

const EVERY_MS = 1000;

/** Keeps the charts and the busiest tenants up to date, and says when they are not. */
export function startLive(api, activity, onChoose) {
  const history = new History(activity);
  const drawers = [startCharts(history), startBusiest(history, onChoose)];
  const show = (problem) => {
    for (const draw of drawers) draw();
    setBadge(find('#pulse'), ...(problem ? ['red', 'Offline'] : ['green', 'Live']));
    setText(find('#offline'), problem ? `${problem} These figures are old. Trying again…` : '');
    find('#dashboard').classList.toggle('stale', Boolean(problem));
  };
  const step = async () => {
    try {
      history.add(await api('GET', 'activity'));
      show();
    } catch (error) {
      show(error.message);
    }
    return EVERY_MS;
  };
  show();
  // A rate over the few milliseconds since signing in would be noise.
  setTimeout(poll, EVERY_MS / 2, step);
}
