import t from 'tap';
import { eventually } from '../support/eventually.ts';
import { holdTimers } from '../support/hold-timers.ts';
import { connectTo, testDatabase } from '../support/postgres.ts';
import { READ_WRITE, startSessions } from '../support/sessions.ts';

const db = await testDatabase(t);
const admin = await connectTo(t, db.url);
await admin.query('create table numbers (n int unique deferrable initially deferred)');
t.beforeEach(() => admin.query('delete from numbers'));

const stored = async () =>
  (await admin.query('select n from numbers order by n')).rows.map(({ n }) => n);
const insert = (session, n, transaction?) =>
  session.run(`insert into numbers values (${n})`, READ_WRITE, transaction);
const CANCEL_AFTER_MS = 20;
const ended = { code: 'LEASE_ENDED' };
const invalid = (message) => ({ code: 'TRANSACTION_INVALID', message });

/** Starts a statement that waits for a lock, and gives its `result` and a function to `unblock` it. */
async function startBlocked(t, session, text = 'select pg_advisory_xact_lock(1)') {
  const unblock = () => admin.query('select pg_advisory_unlock_all()');
  t.teardown(unblock);
  await admin.query('select pg_advisory_lock(1)');
  const result = session.run(text).catch((error) => error);
  const blocked = 'select from pg_locks where pg_backend_pid() = any(pg_blocking_pids(pid))';
  await eventually(async () => (await admin.query(blocked)).rowCount);
  return { result, unblock };
}

await t.test('an ended session refuses everything', async (t) => {
  const session = startSessions(t, db.url).open();
  const transaction = session.begin(READ_WRITE, {});
  session.end();
  t.throws(() => session.query({ text: 'select' }, READ_WRITE), ended);
  t.throws(() => session.begin(READ_WRITE, {}), ended);
  await t.rejects(
    session.transact(READ_WRITE, {}, async () => {}),
    ended,
  );
  await t.rejects(session.commit(transaction), ended);
});

await t.test('a statement that is queued when its session ends is not sent', async (t) => {
  const { open, sent } = startSessions(t, db.url);
  const session = open();
  const transaction = session.begin(READ_WRITE, {});
  await session.run('select', READ_WRITE, transaction);
  const queued = insert(session, 1, transaction);
  session.end();
  await t.rejects(queued, ended);
  t.same(sent, ['select']);
});

await t.test('a session whose caller has gone does not wait for a connection', async (t) => {
  const { open, stats } = startSessions(t, db.url);
  const holder = open();
  await holder.run('select', READ_WRITE, holder.begin(READ_WRITE, {}));
  for (const stop of ['end', 'abandon']) {
    const session = open();
    const waiting = session.run('select');
    await eventually(() => stats().waiting === 1);
    session[stop]();
    await t.rejects(waiting, ended, stop);
    await t.rejects(session.run('select'), ended, 'nor does a later read');
  }
});

await t.test('a running read is cancelled when its session ends', async (t) => {
  const session = startSessions(t, db.url).open();
  const { result } = await startBlocked(t, session);
  session.end();
  t.has(await result, ended);
});

await t.test('a running write is left to finish when its caller has gone', async (t) => {
  const session = startSessions(t, db.url).open();
  const write = 'insert into numbers select 1 from pg_advisory_xact_lock(1)';
  const { result, unblock } = await startBlocked(t, session, write);
  const cancelDelay = holdTimers(t, CANCEL_AFTER_MS);
  session.abandon();
  t.equal(cancelDelay.count(), 0, 'no cancel is scheduled');
  await unblock();
  await result;
  t.same(await stored(), [1]);
});

await t.test('a read that finishes in time is not cancelled afterwards', async (t) => {
  const { open, stats } = startSessions(t, db.url);
  const session = open();
  const { result, unblock } = await startBlocked(t, session);
  const cancelDelay = holdTimers(t, CANCEL_AFTER_MS);
  session.end();
  await unblock();
  await result;
  await cancelDelay.fire();
  await open().run('select');
  t.has(stats(), { opened: 1, idle: 1 }, 'its connection stays in use');
});

await t.test("a session does not join another session's transaction", async (t) => {
  const { open } = startSessions(t, db.url, { maxConnections: 2 });
  const [owner, other] = [open(), open()];
  const transaction = owner.begin(READ_WRITE, {});
  await t.rejects(insert(other, 1, transaction), invalid(/another lease/));
  await other.transact(READ_WRITE, {}, async () => {});
  await owner.within(transaction, () => insert(other, 2));
  await owner.rollback(transaction);
  t.same(await stored(), [2], 'not even from its callback');
});

await t.test('a late statement of a rolled-back transaction fails', async (t) => {
  const session = startSessions(t, db.url).open();
  const transaction = session.begin(READ_WRITE, {});
  await session.within(transaction, async () => {
    await session.rollback(transaction);
    await t.rejects(insert(session, 1), invalid(/already rolled back/));
  });
  t.same(await stored(), []);
});

await t.test('a stream leaves neither cursor nor connection behind', async (t) => {
  const { open, stats } = startSessions(t, db.url);
  const session = open();
  const stream = (chunkSize, transaction?) =>
    session.stream({ text: 'select generate_series(1, 3)' }, READ_WRITE, transaction, chunkSize);
  const unfinished = stream(1);
  await unfinished.next();
  await unfinished.return();
  t.equal(stats().idle, 1);

  const transaction = session.begin(READ_WRITE, {});
  for (const chunkSize of [0, 1.5])
    t.equal(
      (await Array.fromAsync(stream(chunkSize, transaction))).length,
      3,
      `chunks of ${chunkSize}`,
    );
  t.same(await session.run(`select from pg_cursors where name <> ''`, READ_WRITE, transaction), []);
});

await t.test("a transaction's options are checked and applied", async (t) => {
  const session = startSessions(t, db.url).open();
  t.throws(
    () => session.begin(READ_WRITE, { isolationLevel: 'snapshot' }),
    invalid(/no isolation level/),
  );
  await t.rejects(insert(session, 1, session.begin(READ_WRITE, { readOnly: true })), {
    code: 'READ_ONLY',
  });
});

await t.test(
  'statements and the commit of a transaction run in order, on one connection',
  async (t) => {
    const { open, stats } = startSessions(t, db.url, { maxConnections: 2 });
    const session = open();
    const transaction = session.begin(READ_WRITE, {});
    await Promise.all([
      insert(session, 1, transaction),
      insert(session, 2, transaction),
      session.commit(transaction),
    ]);
    t.same(await stored(), [1, 2]);
    t.equal(stats().opened, 1);
  },
);

await t.test('a transaction whose binding failed neither goes on nor commits', async (t) => {
  const { open, stats } = startSessions(t, db.url);
  const session = open();
  // PostgreSQL refuses this timeout, which the binding sets.
  const transaction = session.begin({ ...READ_WRITE, timeoutMs: -1 }, {});
  await t.rejects(insert(session, 1, transaction), { code: '22023' });
  t.equal(stats().idle, 1, 'its connection is released');
  await t.rejects(insert(session, 2, transaction), invalid(/earlier statement/));
  await t.rejects(session.commit(transaction), invalid(/Nothing was committed/));
});

await t.test('a transaction whose commit fails counts as rolled back', async (t) => {
  const session = startSessions(t, db.url).open();
  const transaction = session.begin(READ_WRITE, {});
  for (const n of [1, 1]) await insert(session, n, transaction);
  await t.rejects(session.commit(transaction), { code: '23505' });
  t.equal(transaction.state, 'rolled back');
});

await t.test('a rollback after the commit does nothing', async (t) => {
  const session = startSessions(t, db.url).open();
  const transaction = session.begin(READ_WRITE, {});
  await session.commit(transaction);
  await session.rollback(transaction);
  t.equal(transaction.state, 'committed');
});

/** Runs `work` in a transaction that has inserted 1, and commits it. */
async function inTransaction(t, work) {
  const session = startSessions(t, db.url).open();
  const outer = session.begin(READ_WRITE, {});
  await insert(session, 1, outer);
  const nest = (within) => session.begin(READ_WRITE, { within });
  await work({ session, outer, nest });
  await session.commit(outer);
}

await t.test('a savepoint with a failed statement rolls back alone', async (t) => {
  await inTransaction(t, async ({ session, outer, nest }) => {
    const inner = nest(outer);
    await t.rejects(insert(session, '1 / 0', inner), { code: '22012' });
    await t.rejects(session.commit(inner), invalid(/Nothing was committed/));
  });
  t.same(await stored(), [1]);
});

await t.test(
  'a savepoint can roll back before it was sent, or after its child committed',
  async (t) => {
    await inTransaction(t, async ({ session, outer, nest }) => {
      await session.rollback(nest(outer));
      const parent = nest(outer);
      const child = nest(parent);
      await insert(session, 2, child);
      await session.commit(child);
      await session.rollback(parent);
      await insert(session, 3, outer);
    });
    t.same(await stored(), [1, 3]);
  },
);

await t.test('an open savepoint blocks the commit of its parent, and ends with it', async (t) => {
  await inTransaction(t, async ({ session, outer, nest }) => {
    const parent = nest(outer);
    const child = nest(parent);
    await t.rejects(session.commit(parent), invalid(/still open/));
    await session.rollback(parent);
    await t.rejects(insert(session, 2, child), invalid(/already rolled back/));
  });
  t.same(await stored(), [1]);
});

await t.test('savepoints that are asked for together take turns', async (t) => {
  await inTransaction(t, ({ session, outer }) => {
    const nested = (n, end) =>
      session.transact(READ_WRITE, { within: outer }, async (inner) => {
        await insert(session, n, inner);
        await session[end](inner);
      });
    return Promise.all([nested(2, 'rollback'), nested(3, 'commit')]);
  });
  t.same(await stored(), [1, 3]);
});
