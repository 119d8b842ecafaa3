import t from 'tap';
import { ReadTimes } from '../../src/postgres/read-times.ts';

const READ = 'select 1';

/** Records quick runs of that tenant until it may share, and gives their number. */
function runsUntilShared(times, tenant, ms = 0.05) {
  for (let runs = 0; runs < 100; runs++) {
    if (times.partFor(READ, tenant) < 1) return runs;
    times.record(READ, tenant, ms);
  }
  return Infinity;
}

function proven(ms = 0.05) {
  const times = new ReadTimes();
  for (let n = 0; n < 60; n++) times.record(READ, 'a', ms);
  return times;
}

t.test('a new read has to be quick several times, and then is for every tenant', async (t) => {
  const times = new ReadTimes();
  t.equal(runsUntilShared(times, 'a'), 6);
  t.ok(times.partFor(READ, 'b') < 1);
  t.equal(times.partFor('select 2', 'a'), 1);
  t.equal(runsUntilShared(new ReadTimes(), 'a', 1.5), Infinity);
});

t.test('a pipeline takes 64 reads, or 3 ms of them', async (t) => {
  t.equal(proven(0.01).partFor(READ, 'a'), 1 / 64);
  t.equal(Math.round(1 / proven(0.5).partFor(READ, 'a')), 6);
});

t.test('a tenant for which a read is slow goes alone, and the others do not', async (t) => {
  const times = proven();
  for (let n = 0; n < 50; n++) times.record(READ, 'large', 500);
  t.equal(times.partFor(READ, 'large'), 1);
  t.ok(times.partFor(READ, 'a') < 1);
  t.equal(runsUntilShared(times, 'large'), 29);
});

t.test('a failure takes 14 quick runs to make up for, and a hiccup none', async (t) => {
  const times = proven();
  times.recordUnfit(READ, 'a');
  t.equal(runsUntilShared(times, 'a'), 14);
  times.record(READ, 'a', 3);
  t.equal(runsUntilShared(times, 'a'), 0);
});

t.test('a read that turns slow for several tenants goes alone for all', async (t) => {
  const times = proven();
  for (const tenant of ['b', 'c']) times.recordUnfit(READ, tenant);
  t.equal(times.partFor(READ, 'a'), 1);
});
