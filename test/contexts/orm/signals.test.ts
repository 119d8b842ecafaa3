import { sql } from 'kysely';
import t from 'tap';
import { eventually } from '../../support/app.ts';
import { connectTo, sharedClusterUrl, withParts } from '../../support/postgres.ts';
import { besideMikroOrm, Doc, ids, outcome } from './beside-mikro-orm.ts';

const { agree, lease } = await besideMikroOrm(t);
// Kysely prints the failure of a statement that it has cancelled.
t.capture(console, 'error');

const BLOCKED_INSERT = 'insert into docs (id) select 7 from pg_advisory_xact_lock(7)';
const WAITERS = `select from pg_locks
  where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))`;

/** Holds the lock that `BLOCKED_INSERT` needs, so the test decides how long that statement runs. */
async function holdLock(em) {
  const [{ name }] = await em.execute('select current_database() as name');
  const holder = await connectTo(t, withParts(await sharedClusterUrl(), { pathname: name }));
  await holder.query('select pg_advisory_lock(7)');
  const untilWaiting = (count) =>
    eventually(async () => (await holder.query(WAITERS)).rowCount === count);
  return {
    untilWaiting,
    /** Starts `work` with a signal, which aborts once a statement waits for the lock. */
    async abort(work, inflightQueryAbortStrategy?) {
      const controller = new AbortController();
      const result = outcome(work({ signal: controller.signal, inflightQueryAbortStrategy }));
      await untilWaiting(1);
      controller.abort(new Error('enough'));
      return result;
    },
    /** Asks for the lock again, to return only when the statement that waited has committed. */
    release: () => holder.query('select pg_advisory_unlock(7); select pg_advisory_xact_lock(7)'),
  };
}

/** Gives the caller's outcome, the rows at that moment, and the rows once the lock is free. */
const abortInsert = (strategy) => async (em) => {
  const lock = await holdLock(em);
  const result = await lock.abort((options) => em.execute(BLOCKED_INSERT, [], options), strategy);
  const rowsThen = await ids(em);
  await lock.untilWaiting(strategy ? 0 : 1);
  await lock.release();
  return [result, rowsThen, await ids(em)];
};
const ABORTED = { error: 'enough' };

await agree('by default an aborted statement goes on', abortInsert(undefined), [ABORTED, [], [7]]);
await agree("'cancel query' stops it", abortInsert('cancel query'), [ABORTED, [], []]);

// Not compared with MikroORM, whose pool sometimes gives the killed connection to the next query.
await t.test("'kill session' stops it too", async (t) => {
  t.same(await lease(({ em }) => abortInsert('kill session')(em)), [ABORTED, [], []]);
});

await agree('an unknown strategy is refused', (em) => {
  const options = { signal: new AbortController().signal, inflightQueryAbortStrategy: 'wrong' };
  return outcome(em.execute(BLOCKED_INSERT, [], options));
});

const CANCELLED = {
  "a transaction's statement": (em, options) =>
    em.transactional(async (em) => {
      await em.insert(Doc, { id: 1 });
      await em.execute(BLOCKED_INSERT);
    }, options),
  "Kysely's statement": (em, options) => sql.raw(BLOCKED_INSERT).execute(em.getKysely(), options),
};
for (const [name, work] of Object.entries(CANCELLED)) {
  const program = async (em) => {
    const lock = await holdLock(em);
    const result = await lock.abort((options) => work(em, options), 'cancel query');
    await lock.untilWaiting(0);
    await lock.release();
    return [result, await ids(em)];
  };
  await agree(`a signal cancels ${name}`, program, [ABORTED, []]);
}

await agree('a signal ends a stream', async (em) => {
  await em.insertMany(Doc, [{ id: 1 }, { id: 2 }, { id: 3 }]);
  const controller = new AbortController();
  for await (const doc of em.stream(Doc, { chunkSize: 1, signal: controller.signal }))
    controller.abort(new Error(`enough after ${doc.id}`));
});

await t.test('a statement that waits its turn is not sent once its signal has aborted', (t) =>
  lease(async ({ em }) => {
    await em.nativeDelete(Doc, {});
    const lock = await holdLock(em);
    let released;
    await em.transactional(async (em) => {
      const first = em.execute(BLOCKED_INSERT);
      const second = (options) => em.insert(Doc, { id: 1 }, options);
      t.same(await lock.abort(second), ABORTED);
      released = lock.release();
      await first;
    });
    await released;
    t.same(await ids(em), [7]);
  }),
);
