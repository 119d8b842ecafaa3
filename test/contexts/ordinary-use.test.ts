import t from 'tap';
import { startApp } from '../support/app.ts';
import { shelves, Tag } from '../support/shelves.ts';

const { register, withTenant } = await startApp(t, { modules: [shelves] });
await register('a');

const scenario = (name, work) =>
  t.test(name, (t) =>
    withTenant('a', async ({ em }) => {
      await em.nativeDelete(Tag, {});
      await work(t, em);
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
    await em.transactional((em) => em.transactional((em) => em.execute(statement)).catch(() => {}));
    t.same(await labels(em), ['heard']);
  });
}
