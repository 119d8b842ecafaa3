import { sql } from '@mikro-orm/core';
import t from 'tap';
import { compileQuery, defineModel } from '../../../src/index.ts';
import { MODES } from '../../support/app.ts';
import { besideMikroOrm, Doc, ids, outcome } from './beside-mikro-orm.ts';

const { agree, lease, withTenant, runtime } = await besideMikroOrm(t, { modes: MODES });
const perConnection = await besideMikroOrm(t, { options: { sessionContext: 'connection' } });

const as = (who) => ({ variables: { 'app.who': who } });
const idsOf = (rows) => rows.map(({ id }) => id).sort();
const fill = async (em) => {
  await em.nativeDelete(Doc, {}, { filters: false });
  await em.insertMany(Doc, [
    { id: 1, owner: 'ann' },
    { id: 2, owner: 'bob' },
  ]);
};

const READS = {
  find: (em) => em.find(Doc, { owner: { $ne: 'nobody' } }).then(idsOf),
  count: async (em) => [(await em.count(Doc)) + 1],
  'a query builder': (em) => em.qb(Doc).getResult().then(idsOf),
  execute: ids,
  'a fork': (em) => ids(em.fork()),
  'a transaction': (em) => em.transactional(ids),
  'a savepoint': (em) => em.transactional((em) => em.transactional(ids)),
  'a new transaction': (em) =>
    em.transactional((em) => em.transactional(ids, { propagation: 'requires_new' })),
  'no transaction': (em) => em.transactional(ids, { propagation: 'not_supported' }),
  'after a failed savepoint': (em) =>
    em.transactional(async (em) => {
      await outcome(em.transactional((em) => em.execute('select 1 / 0')));
      return ids(em);
    }),
  'begin()': async (em) => {
    await em.begin();
    return ids(em).finally(() => em.commit());
  },
  'a stream in a transaction': (em) =>
    em.transactional((em) => Array.fromAsync(em.stream(Doc, { chunkSize: 1 })).then(idsOf)),
  'Kysely in a transaction': (em) =>
    em.transactional((em) => em.getKysely().selectFrom('docs').select('id').execute().then(idsOf)),
};

const SETTERS = {
  setSessionContext: (em) => (em.setSessionContext(as('bob')), em),
  'fork({ session })': (em) => em.fork({ session: as('bob') }),
  'a filter with rls': (em) => (em.setFilterParams('mine', { who: 'bob' }), em),
};

for (const [setter, set] of Object.entries(SETTERS)) {
  await agree(`${setter} holds for reads`, async (em) => {
    await fill(em);
    const bob = set(em);
    for (const [name, read] of Object.entries(READS)) t.same(await read(bob), [2], name);
    return bob.getSessionContext();
  });
  await agree(`${setter} holds for writes`, async (em) => {
    await fill(em);
    const bob = set(em);
    bob.create(Doc, { id: 3, owner: 'bob' });
    await bob.flush();
    await bob.execute('update docs set id = id + 10; update docs set id = id + 100');
    return [
      await bob.nativeDelete(Doc, 1),
      await bob.insert(Doc, { id: 4, owner: 'ann' }).catch(({ name }) => name),
      await outcome(Array.fromAsync(bob.stream(Doc))),
    ];
  });
}

await agree('variables merge, take any scalar, and can be cleared', async (em) => {
  const read = `select current_setting('app.a', true) as a, current_setting('app.b', true) as b,
    current_setting('app.c', true) as c, current_setting('timezone') as zone`;
  em.setSessionContext({ variables: { 'app.a': `it's \\ "?"`, 'app.b': 1 } });
  em.setSessionContext({
    variables: { 'app.b': new Date(0), 'App.C': true, TimeZone: 'Asia/Tokyo' },
  });
  const seen = [await em.execute(read), await em.fork({ session: as('x') }).getSessionContext()];
  await em.transactional(async (em) => {
    seen.push(await outcome(Promise.try(() => em.setSessionContext(as('x')))));
    seen.push(await outcome(Promise.try(() => em.clearSessionContext())));
  });
  em.clearSessionContext();
  return [seen, em.getSessionContext(), await em.execute(read)];
});

await t.test('PostgreSQL refuses a malformed name', (t) =>
  lease(({ em }) =>
    t.rejects(ids(em.fork({ session: { variables: { 'app.no good': 1 } } })), { code: '42602' }),
  ),
);

const compiled = compileQuery((_, { not }) => sql`select id from docs where owner <> ${not}`);
const OUTSIDE_MIKRO_ORM = {
  'a compiled query': (em) => compiled(em, { not: 'nobody' }).then(idsOf),
  'a compiled query in a transaction': (em) =>
    em.transactional((em) => compiled(em, { not: 'nobody' }).then(idsOf)),
  'a prepared read': (em) =>
    em.getConnection().execute('select id from docs where owner <> ?', ['nobody']).then(idsOf),
  Kysely: (em) => em.getKysely().selectFrom('docs').select('id').execute().then(idsOf),
  "Kysely's stream": (em) =>
    Array.fromAsync(em.getKysely().selectFrom('docs').select('id').stream(1)).then(idsOf),
  "Kysely's transaction": (em) =>
    em
      .getKysely()
      .transaction()
      .execute((db) => db.selectFrom('docs').select('id').execute().then(idsOf)),
};
const EVERY_READ = Object.entries({ ...READS, ...OUTSIDE_MIKRO_ORM });

for (const mode of MODES) {
  await t.test(`${mode}: each EntityManager has its own variables`, (t) =>
    withTenant(mode, async ({ em, emFor }) => {
      await fill(em);
      const bob = em.fork({ session: as('bob') });
      const reader = emFor('read-only');
      reader.setSessionContext(as('bob'));
      const everyone = emFor(defineModel({ entities: [Doc] }));
      em.setSessionContext(as('ann'));
      const check = async (where) => {
        for (const [name, read] of EVERY_READ) {
          t.same(await read(bob), [2], `${name} ${where}`);
          t.same(await read(reader), [2], `${name}, read-only, ${where}`);
          t.same([await ids(em), await ids(everyone)], [[1], [1, 2]]);
        }
      };
      await check('alone');
      await em.begin();
      await check("in another's transaction");
      await em.commit();
    }),
  );
}

await t.test("the strategy 'connection' sets them for every statement", (t) =>
  perConnection.lease(async ({ em }) => {
    await fill(em);
    em.setSessionContext(as('bob'));
    const stream = (em) => Array.fromAsync(em.stream(Doc)).then(idsOf);
    for (const [name, read] of [...EVERY_READ, ['a stream', stream]])
      t.same(await read(em), [2], name);
    t.same(await ids(em.fork({ session: as('ann') })), [1]);
  }),
);

await t.test('nothing passes to the next lease, which reuses the context', async (t) => {
  await lease(({ em }) => fill(em));
  const { created } = runtime.leases.stats;
  for (const set of [SETTERS.setSessionContext, SETTERS['a filter with rls']]) {
    await lease(({ em }) => ids(set(em)));
    await lease(async ({ em }) => {
      t.equal(em.getSessionContext(), undefined);
      t.same(await ids(em), [1, 2]);
    });
    if (set === SETTERS.setSessionContext) t.equal(runtime.leases.stats.created, created);
  }
});

await t.test('what bears on isolation is refused by name', (t) =>
  lease(async ({ em }) => {
    const names = `leasehold.tenant LeaseHold.Tenant leasehold.schema leasehold.maintenance role ROLE
      search_path Search_Path session_authorization row_security statement_timeout
      transaction_read_only session_replication_role standard_conforming_strings client_encoding`;
    const refusal = (name) => ({ code: 'CONFIG_INVALID', message: new RegExp(`"${name}"`) });
    for (const name of names.split(/\s+/)) {
      const session = { variables: { [name]: 'x' } };
      t.throws(() => em.setSessionContext(session), refusal(name));
      t.throws(() => em.fork({ session }), refusal(name));
    }
    t.throws(() => em.setSessionContext({ role: 'admin' }), refusal('admin'));
    t.throws(() => em.fork({ session: { role: 'admin' } }), refusal('admin'));
    t.equal(em.getSessionContext(), undefined);

    const fork = em.fork({ session: as('bob') });
    fork.getSessionContext().variables['leasehold.tenant'] = crypto.randomUUID();
    for (const [name, read] of EVERY_READ)
      await t.rejects(read(fork), refusal('leasehold.tenant'), `changed in place: ${name}`);
  }),
);
