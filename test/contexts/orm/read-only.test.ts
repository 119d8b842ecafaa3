import t from 'tap';
import { startApp } from '../../support/app.ts';
import { Item, shelves } from '../../support/shelves.ts';

const { register, withTenant } = await startApp(t, { modules: [shelves] });
await register('a');
await withTenant('a', async ({ em }) => {
  em.create(Item, { sku: 'a', shelf: { label: 'top' }, tags: [{ label: 'red' }] });
  await em.flush();
});
const reading = (work) =>
  withTenant('a', async ({ em, emFor }) => {
    const reader = emFor('read-only');
    return work(reader, await reader.findOneOrFail(Item, { sku: 'a' }), em);
  });

await t.test("a flush is refused inside another context's transaction too", (t) =>
  reading((reader, _item, writer) =>
    t.rejects(
      writer.transactional(() => reader.flush()),
      { code: 'READ_ONLY' },
    ),
  ),
);

await t.test('a list of loaded entities cannot be persisted', (t) =>
  reading(async (reader, item) => {
    item.note = 'changed';
    t.throws(() => reader.persist([item]), { code: 'READ_ONLY' });
    const inTransaction = reader.transactional((em) => void em.persist([item]));
    await t.rejects(inTransaction, { code: 'READ_ONLY' });
  }),
);

await t.test('an entity still loads its relations after overlapping loads in a transaction', (t) =>
  reading(async (reader, item) => {
    await reader.transactional(() =>
      Promise.all([reader.populate(item, ['note']), reader.populate(item, ['tags'])]),
    );
    t.equal((await item.shelf.load()).label, 'top');
  }),
);
