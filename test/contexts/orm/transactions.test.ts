import { LockMode } from '@mikro-orm/core';
import t from 'tap';
import { defineModel } from '../../../src/index.ts';
import { besideMikroOrm, Doc, ids, outcome } from './beside-mikro-orm.ts';

const { agree, lease } = await besideMikroOrm(t);
const undo = new Error('undo');
const add = (em, id) => em.insert(Doc, { id });
const failing = (work) => async (em) => {
  await work(em);
  throw undo;
};

/** What a callback may do to its own transaction. */
const ENDINGS = {
  nothing: async () => {},
  'rollback()': (em) => em.rollback(),
  'rollback() twice': (em) => em.rollback().then(() => em.rollback()),
  'begin() and commit()': (em) => em.begin().then(() => add(em, 7).then(() => em.commit())),
  'begin() and rollback()': (em) => em.begin().then(() => add(em, 7).then(() => em.rollback())),
  'a savepoint by hand': async (em) => {
    const ctx = em.getTransactionContext();
    await em.begin({ ctx });
    await add(em, 7);
    await em.rollback();
    em.setTransactionContext(ctx);
  },
};
for (const [name, end] of Object.entries(ENDINGS)) {
  const work = async (em) => {
    await add(em, 1);
    em.create(Doc, { id: 2 });
    await end(em);
    await add(em, 3);
    em.create(Doc, { id: 4 });
    return em.isInTransaction();
  };
  await agree(`${name} in transactional`, (em) => em.transactional(work));
  await agree(`${name}, then an error`, (em) => em.transactional(failing(work)));
  await agree(`${name}, on the outer em`, (em) => em.transactional(() => work(em)));
  await agree(`${name}, in a fork`, (em) => em.fork().transactional(work));
  for (const outer of [(work) => work, failing]) {
    await agree(`${name}, in a savepoint`, (em) =>
      em.transactional(outer((em) => add(em, 9).then(() => em.transactional(work)))),
    );
  }
}

await agree('commit() in transactional commits, and then fails', (em) =>
  em.transactional(async (em) => {
    await add(em, 1);
    await em.commit();
    await add(em, 2);
  }),
);

for (const end of ['commit', 'rollback']) {
  await agree(`${end}() without a transaction`, (em) => em[end]());
  await agree(`begin() and ${end}()`, async (em) => {
    await em.begin({ isolationLevel: 'repeatable read' });
    em.create(Doc, { id: 1 });
    await add(em, 2);
    await em[end]();
    await em.flush();
  });
}

const PROPAGATIONS = 'required requires_new nested not_supported supports mandatory never wrong';
for (const propagation of PROPAGATIONS.split(' ')) {
  const inner = (em) =>
    em.transactional(
      async (em) => {
        em.create(Doc, { id: 2 });
        await add(em, 3);
        return [em.isInTransaction(), await ids(em)];
      },
      { propagation },
    );
  await agree(`${propagation} alone`, inner);
  await agree(`${propagation} in a transaction that fails`, async (em) => {
    let seen;
    const outer = failing(async (em) => {
      await add(em, 1);
      seen = await outcome(inner(em));
    });
    return [await outcome(em.transactional(outer)), seen];
  });
  await agree(`${propagation} after begin()`, async (em) => {
    await em.begin();
    await add(em, 1);
    const seen = await outcome(inner(em));
    await em.rollback();
    return seen;
  });
}

const SHOW = `select current_setting('transaction_isolation') as level,
  current_setting('transaction_read_only') as read_only`;
for (const options of [
  { isolationLevel: 'read uncommitted' },
  { isolationLevel: 'serializable', readOnly: true },
  { readOnly: true },
  { clear: true },
  { ignoreNestedTransactions: true },
  { flushMode: 'always' },
]) {
  await agree(JSON.stringify(options), async (em) => {
    const doc = em.create(Doc, { id: 1 });
    await em.flush();
    const work = async (em) => [
      await em.execute(SHOW),
      doc === (await em.findOne(Doc, 1)),
      await em.transactional((em) => em.execute(SHOW), { isolationLevel: 'repeatable read' }),
    ];
    return em.transactional(work, options);
  });
}

for (const modes of [
  'ISOLATION LEVEL SERIALIZABLE',
  'isolation level repeatable read, read only;',
  'read only not deferrable',
  'isolation level wrong',
]) {
  await agree(`set transaction ${modes}`, (em) =>
    em.transactional(async (em) => [
      await em.execute(`set transaction ${modes}`),
      await em.execute(SHOW),
    ]),
  );
}

await agree('disableTransactions', async (em) => {
  const fork = em.fork({ disableTransactions: true });
  await fork.begin();
  fork.create(Doc, { id: 1 });
  await fork.rollback();
  await fork.commit();
  await fork.transactional(failing((em) => add(em, 2)));
});

await agree("a fork's transaction is not its relatives'", (em) => {
  const [first, second] = [em.fork(), em.fork()];
  const work = async (inner) => {
    await add(inner, 1);
    await add(inner.fork(), 2);
    await second.transactional((em) => add(em, 3));
    await second.execute('insert into docs (id) values (?)', [10 + (await second.count(Doc))]);
  };
  return first.transactional(failing(work));
});

await agree('a fork can keep the transaction, or stand apart', (em) =>
  em.transactional(
    failing(async (em) => {
      await add(em.fork({ keepTransactionContext: true }), 1);
      const apart = em.fork({ keepTransactionContext: false });
      await apart.persist(apart.create(Doc, { id: 2 })).flush();
      await add(apart.fork(), 3);
    }),
  ),
);

await agree('forks compete for locks', async (em) => {
  await em.insertMany(Doc, [{ id: 1 }, { id: 2 }]);
  const [first, second] = [em.fork(), em.fork()];
  const lock = (lockMode) => (em) => em.find(Doc, {}, { lockMode }).then((docs) => docs.length);
  return first.transactional(async (em) => {
    await em.lock(await em.findOne(Doc, 1), LockMode.PESSIMISTIC_WRITE);
    return [
      await second.transactional(lock(LockMode.PESSIMISTIC_PARTIAL_WRITE)),
      await second.transactional(lock(LockMode.PESSIMISTIC_WRITE_OR_FAIL)).catch((e) => e.name),
      await outcome(lock(LockMode.PESSIMISTIC_WRITE)(second)),
    ];
  });
});

await agree('a serialization failure', async (em) => {
  await add(em, 1);
  const update = (em) => em.nativeUpdate(Doc, 1, { owner: 'bob' });
  const work = async (inner) => {
    await ids(inner);
    await update(inner.fork());
    await update(inner);
  };
  return em.fork().transactional(work, { isolationLevel: 'serializable' });
});

await agree("the connection's own transactions", async (em) => {
  const connection = em.getConnection();
  const insert = (id, ctx) =>
    connection.execute('insert into docs (id) values (?)', [id], 'run', ctx);
  await connection.transactional(async (ctx) => {
    await insert(1, ctx);
    await outcome(
      connection.transactional(
        failing((ctx) => insert(2, ctx)),
        { ctx },
      ),
    );
    await em.transactional((em) => add(em, 3), { ctx });
  });
  const ctx = await connection.begin();
  await em.insert(Doc, { id: 4 }, { ctx });
  await insert(5);
  await connection.rollback(ctx);
  await connection.commit(ctx);
  return [ctx.isRolledBack, await outcome(insert(6, ctx)), await outcome(connection.rollback(ctx))];
});

await agree('a transaction context is a Kysely transaction, and the reverse', async (em) => {
  const insert = (db, id) => db.insertInto('docs').values({ id }).execute();
  const seen = await em.transactional(async (em) => {
    const ctx = em.getTransactionContext();
    await insert(ctx, 1);
    return [ctx.isTransaction, ctx.isCommitted, em.getKysely().isTransaction];
  });
  const work = async (ctx) => {
    await em.insert(Doc, { id: 2 }, { ctx });
    const fork = em.fork();
    fork.setTransactionContext(ctx);
    await insert(fork.getKysely(), 3);
    seen.push(await ids(fork));
  };
  await outcome(em.getKysely().transaction().execute(failing(work)));
  return seen;
});

await agree('the fork of a savepoint can still read after it has ended', (em) =>
  em.transactional(async (em) => {
    const forks = [];
    await em.transactional((em) => void forks.push(em));
    await outcome(em.transactional(failing((em) => forks.push(em))));
    await add(forks[0], 1);
    return ids(forks[1]);
  }),
);

await agree('the fork of a transaction is dead after it', async (em) => {
  const { fork } = await em.transactional((fork) => ({ fork }));
  return outcome(ids(fork));
});

await agree('a hook that fails in a rollback does not hide the cause', (em) => {
  const fork = em.fork({ freshEventManager: true });
  const afterTransactionRollback = () => Promise.reject(new Error('hook'));
  fork.getEventManager().registerSubscriber({ afterTransactionRollback });
  return fork.transactional(failing((em) => add(em, 1)));
});

await agree('errors have their classes', async (em) => {
  const statements = [
    'insert into docs (id) values (1), (1)',
    'insert into docs (id, owner) values (1, null)',
    'select nothing from docs',
    'select from nowhere',
    'selct',
  ];
  const names = [];
  for (const text of statements)
    names.push(await em.execute(text).catch(({ name, code }) => [name, code]));
  return names;
});

await t.test("rollback() drops what the lease's other contexts have queued", (t) =>
  lease(async ({ em, emFor }) => {
    const other = emFor(defineModel({ entities: [Doc] }));
    await em.transactional(async (em) => {
      await add(other, 1);
      other.create(Doc, { id: 2 });
      await em.rollback();
      other.create(Doc, { id: 3 });
    });
    t.same(await ids(em), [3]);
  }),
);

await t.test('set transaction cannot make a read-only context write', (t) =>
  lease(({ emFor }) => {
    const write = (em) => em.execute('set transaction read write').then(() => add(em, 8));
    return t.rejects(emFor('read-only').transactional(write), { code: 'READ_ONLY' });
  }),
);

await t.test('what MikroORM would lose in silence is refused', (t) =>
  lease(async ({ em }) => {
    const invalid = { code: 'TRANSACTION_INVALID' };
    await t.rejects(
      em.transactional((em) => outcome(em.execute('select 1 / 0'))),
      invalid,
    );
    await t.rejects(em.insert(Doc, { id: 1 }, { ctx: {} }), invalid);
    await em.transactional(async (em) => {
      let late;
      await outcome(em.transactional(failing((fork) => void (late = fork))));
      await t.rejects(add(late, 8), invalid, 'a late write of a savepoint that failed');
    });
    await t.rejects(
      em.transactional((em) => add(em, 8), { readOnly: true }),
      {
        code: 'READ_ONLY',
        message: /cannot execute INSERT in a read-only transaction/,
      },
    );
  }),
);
