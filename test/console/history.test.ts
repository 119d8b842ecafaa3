import t from 'tap';
import { History } from '../../src/console/public/history.js';

const reply = (instance, seconds, requests) => ({
  instance,
  uptimeMs: seconds * 1000,
  totals: { requests },
  tenants: [],
});
const rates = ({ samples }) => samples.map(({ requests }) => requests);

t.test("rates never mix two instances' counters", async (t) => {
  const history = new History(reply('a', 0, 0));
  history.add(reply('a', 1, 10));
  history.add(reply('b', 500, 9000));
  history.add(reply('a', 3, 50));
  t.same(rates(history), [10, 20]);
  for (const n of [1, 2, 3, 4]) history.add(reply('restarted', n, 7 * n));
  t.same(rates(history), [7]);
});

t.test('a page that stays open keeps two minutes', async (t) => {
  const history = new History(reply('a', 0, 0));
  for (let n = 1; n <= 1000; n++) history.add(reply('a', n, n));
  t.equal(history.samples[0].at, 880_000);
});
