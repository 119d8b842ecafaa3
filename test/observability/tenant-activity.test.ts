import t from 'tap';
import {
  MAX_TRACKED_TENANTS,
  TenantActivity,
  TOP_TENANTS,
} from '../../src/observability/tenant-activity.ts';

const ids = (activity, holders = new Map()) => activity.busiest(holders).map(({ id }) => id);

t.test('the top tenants of each measure are named, and nobody else', async (t) => {
  const activity = new TenantActivity();
  for (let n = 1; n <= 500; n++) activity.of(`t${(n * 7) % 500}`).requests = (n * 7) % 500;
  activity.of('slow').databaseMs = 9;
  activity.of('waiter').waitMs = 1;
  activity.of('refused').refusals = 1;
  const most = Array.from({ length: TOP_TENANTS }, (_, n) => `t${499 - n}`);
  const named = ids(activity, new Map([['stuck', 3]]));
  t.same(named.slice(0, TOP_TENANTS + 1), ['slow', ...most]);
  t.same(named.slice(TOP_TENANTS + 1).sort(), ['refused', 'stuck', 'waiter']);
});

t.test(
  'work is recent during its window and the next, and an idle tenant is forgotten',
  async (t) => {
    const activity = new TenantActivity();
    activity.of('steady').requests += 5;
    activity.of('gone').requests += 100;
    activity.startWindow();
    activity.of('steady').requests += 2;
    t.same(ids(activity), ['gone', 'steady']);
    activity.startWindow();
    t.match(activity.busiest(new Map()), [
      { id: 'steady', recent: { requests: 2 }, total: { requests: 7 } },
    ]);
    t.equal(activity.size, 1);
  },
);

t.test('a crowd neither grows the table nor hides a busy tenant that comes late', async (t) => {
  const activity = new TenantActivity();
  let largest = 0;
  for (let n = 0; n < 10 * MAX_TRACKED_TENANTS; n++) {
    activity.of(`t${n}`).requests++;
    if (n >= 5.2 * MAX_TRACKED_TENANTS && n % 100 === 0) activity.of('late').requests++;
    largest = Math.max(largest, activity.size);
  }
  t.equal(largest, MAX_TRACKED_TENANTS);
  t.match(activity.busiest(new Map())[0], {
    id: 'late',
    total: { requests: 0.048 * MAX_TRACKED_TENANTS },
  });
});
