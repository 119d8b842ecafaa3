import { LockMode } from '@mikro-orm/core';
import t from 'tap';
import { defineModel } from '../../src/index.ts';
import { startApp } from '../support/app.ts';
import { shelves, Tag } from '../support/shelves.ts';

const { register, withTenant } = await startApp(t, { modules: [shelves] });
await register('a');

const scenario = (name, work) =>
  t.test(name, (t) =>
    withTenant('a', async ({ em, emFor }) => {
      await em.nativeDelete(Tag, {});
      await work(t, em, emFor);
    }),
  );
const tag = (label) => ({ id: crypto.randomUUID(), label });
const labels = async (em) =>
  (await em.execute('select label from tags order by 1')).map((row) => row.label);

await scenario('the cache option changes no result', async (t, em) => {
  await em.insert(Tag, tag('x'));
  t.match(await em.findOne(Tag, { label: 'x' }, { cache: 1000 }), { label: 'x' });
  t.equal(await em.count(Tag, {}, { cache: 1000 }), 1);
  t.match(await em.qb(Tag).cache(1000).getResultList(), [{ label: 'x' }]);
});

await scenario("a fork's rollback does not undo what others committed", async (t, em) => {
  const [first, second] = [em.fork(), em.fork()];
  await first.begin();
  await second.begin();
  await first.persist(first.create(Tag, tag('undone'))).flush();
  await second.persist(second.create(Tag, tag('second'))).commit();
  await em.persist(em.create(Tag, tag('main'))).flush();
  await first.rollback();
  t.same(await labels(em), ['main', 'second']);
});

await scenario("Kysely's rollback does not undo what others committed", async (t, em) => {
  const db = em.getKysely();
  const first = await db.startTransaction().execute();
  await first.insertInto('tags').values(tag('undone')).execute();
  await db
    .transaction()
    .execute((second) => second.insertInto('tags').values(tag('kept')).execute());
  await first.rollback().execute();
  t.same(await labels(em), ['kept']);
});

await scenario('savepoints that would overlap are refused', async (t, em) => {
  await em.transactional(async (em) => {
    const first = em.fork();
    await first.begin();
    await t.rejects(em.fork().begin(), { code: 'TRANSACTION_INVALID' });
    await first.persist(first.create(Tag, tag('kept'))).commit();
  });
  t.same(await labels(em), ['kept']);
});

await scenario('Kysely has savepoints', async (t, em) => {
  const transaction = await em.getKysely().startTransaction().execute();
  await transaction.insertInto('tags').values(tag('kept')).execute();
  await transaction.savepoint('half way').execute();
  await transaction.insertInto('tags').values(tag('undone')).execute();
  await transaction.rollbackToSavepoint('half way').execute();
  await transaction.releaseSavepoint('half way').execute();
  await transaction.commit().execute();
  t.same(await labels(em), ['kept']);
});

await scenario('a statement whose signal has aborted is not sent', async (t, em) => {
  const signal = AbortSignal.abort();
  await t.rejects(em.insert(Tag, tag('unwanted'), { signal }), /aborted/);
  t.same(await labels(em), []);
});

for (const event of [
  'beforeTransactionCommit',
  'afterTransactionCommit',
  'afterTransactionRollback',
]) {
  await scenario(`${event} of a savepoint can open another`, async (t, em) => {
    let heard = 0;
    em.getEventManager().registerSubscriber({
      [event]: async () => {
        if (heard++ === 0) await em.transactional((em) => em.insert(Tag, tag('heard')));
      },
    });
    const statement = event.endsWith('Commit') ? 'select 1' : 'select 1 / 0';
    await em.transactional(async (em) => {
      const savepoint = em.transactional((em) => em.execute(statement));
      if (event.endsWith('Commit')) await savepoint;
      else await t.rejects(savepoint, { code: '22012' });
    });
    t.same(await labels(em), ['heard']);
  });
}

const undo = new Error('undo');

await scenario("Kysely joins a fork's transaction", async (t, em) => {
  const fork = em.fork();
  await fork.begin();
  const db = fork.getKysely();
  await db.insertInto('tags').values(tag('direct')).execute();
  await db.transaction().execute((db) => db.insertInto('tags').values(tag('nested')).execute());
  await fork.rollback();
  t.same(await labels(em), []);
});

await scenario(
  'a transaction has the isolation level and access mode it asks for',
  async (t, em) => {
    const show = `select current_setting('transaction_isolation') as level`;
    const isolationLevel = 'serializable';
    const expected = [{ level: isolationLevel }];
    t.same(await em.transactional((em) => em.execute(show), { isolationLevel }), expected);
    const write = em.transactional((em) => em.insert(Tag, tag('x')), { readOnly: true });
    await t.rejects(write, { code: 'READ_ONLY' });

    const kysely = em.getKysely().transaction();
    const level = (db) =>
      db
        .selectNoFrom(({ fn, val }) =>
          fn('current_setting', [val('transaction_isolation')]).as('level'),
        )
        .execute();
    t.same(await kysely.setIsolationLevel(isolationLevel).execute(level), expected);
    const insert = (db) => db.insertInto('tags').values(tag('x')).execute();
    await t.rejects(kysely.setAccessMode('read only').execute(insert), { code: 'READ_ONLY' });
  },
);

for (const propagation of ['requires_new', 'not_supported']) {
  await scenario(`work under ${propagation} outlives the outer rollback`, async (t, em) => {
    const outer = em.transactional(async (em) => {
      await em.insert(Tag, tag('undone'));
      await em.transactional((em) => em.insert(Tag, tag('kept')), { propagation });
      throw undo;
    });
    await t.rejects(outer, undo);
    t.same(await labels(em), ['kept']);
  });
}

await scenario('disableTransactions opens none', async (t, em) => {
  const work = em.fork({ disableTransactions: true }).transactional(async (em) => {
    await em.insert(Tag, tag('kept'));
    throw undo;
  });
  await t.rejects(work, undo);
  t.same(await labels(em), ['kept']);
});

/** Gives a second writable EntityManager on the lease. */
const tagsOnly = defineModel({ entities: [Tag] });

await scenario(
  "an EntityManager knows that it is in another's transaction",
  async (t, em, emFor) => {
    const other = emFor(tagsOnly);
    await em.transactional(async (em) => {
      await em.insert(Tag, tag('x'));
      t.ok(other.isInTransaction());
      const lock = (other) => other.findAll(Tag, { lockMode: LockMode.PESSIMISTIC_WRITE });
      t.equal((await other.transactional(lock, { propagation: 'supports' })).length, 1);
    });
    t.notOk(other.isInTransaction());
  },
);

const beginAndCommit = async (em) => {
  await em.begin();
  await em.commit();
};
const FLUSH_NO_OTHERS = {
  "a fork's transaction": (em) => em.fork().transactional(() => {}),
  "a fork's commit": (em) => beginAndCommit(em.fork()),
  'a transaction with readOnly': (em) => em.transactional(() => {}, { readOnly: true }),
  "a read-only EntityManager's transaction": (_, emFor) =>
    emFor('read-only').transactional(() => {}),
  "a read-only EntityManager's commit": (_, emFor) => beginAndCommit(emFor('read-only')),
  'a commit without a transaction': (em, _, t) =>
    t.rejects(em.commit(), /open transaction is required/),
  'a savepoint': async (em) => {
    await em.begin();
    await em.transactional(() => {});
    await em.rollback();
  },
};

for (const [name, commit] of Object.entries(FLUSH_NO_OTHERS)) {
  await scenario(`${name} does not flush the other EntityManagers`, async (t, em, emFor) => {
    const other = emFor(tagsOnly);
    other.create(Tag, tag('queued'));
    await commit(em, emFor, t);
    t.same(await labels(em), []);
    await other.flush();
    t.same(await labels(em), ['queued']);
  });
}

await scenario(
  'a rollback drops only what was queued inside the transaction',
  async (t, em, emFor) => {
    const other = emFor(tagsOnly);
    const stored = other.create(Tag, tag('stored'));
    await other.flush();
    other.create(Tag, tag('before'));
    const inside = tag('inside');
    const failing = em.transactional(() => {
      other.create(Tag, inside);
      other.remove(stored);
      throw undo;
    });
    await t.rejects(failing, undo);
    t.equal(other.getUnitOfWork().getById(Tag, inside.id), undefined);
    await other.flush();
    t.same(await labels(em), ['before', 'stored']);
  },
);

await scenario("a fork's rollback keeps what its parent queued meanwhile", async (t, em) => {
  const failing = em.fork().transactional(() => Promise.reject(undo));
  em.create(Tag, { label: 'queued' });
  await t.rejects(failing, undo);
  await em.flush();
  t.same(await labels(em), ['queued']);
});
