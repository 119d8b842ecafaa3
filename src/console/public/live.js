/** @import { Activity } from '../replies.js' */
/** @import { AdminApi } from './admin-api.js' */
import { startBusiest } from './busiest.js';
import { startCharts } from './charts.js';
import { find, setBadge, setText } from './dom.js';
import { messageOf } from './format.js';
import { History } from './history.js';
import { poll } from './poll.js';

const POLL_INTERVAL_MS = 1000;

/**
 * Keeps the charts and the busiest tenants up to date, and marks them as stale when a poll fails.
 * @param {AdminApi} api
 * @param {Activity} activity The reply that signing in got.
 * @param {(id: string) => void} onChoose Called when a busy tenant's name is clicked.
 */
export function startLive(api, activity, onChoose) {
  const history = new History(activity);
  const redraws = [startCharts(history), startBusiest(history, onChoose)];
  /** @param {string} [problem] */
  const show = (problem) => {
    for (const draw of redraws) draw();
    setBadge(find('#pulse'), problem ? 'red' : 'green', problem ? 'Offline' : 'Live');
    setText(find('#offline'), problem ? `${problem} These figures are old. Trying again…` : '');
    find('#dashboard').classList.toggle('stale', Boolean(problem));
  };
  const step = async () => {
    try {
      history.add(await api.getActivity());
      show();
    } catch (error) {
      show(messageOf(error));
    }
    return POLL_INTERVAL_MS;
  };
  show();
  // The first poll waits, because a rate over the few milliseconds since signing in would be noise.
  setTimeout(() => poll(step), POLL_INTERVAL_MS / 2);
}
