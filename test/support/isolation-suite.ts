import { sql } from '@mikro-orm/core';
import { compileQuery } from '../../src/index.ts';
import * as shelves from './shelves.ts';

const compileFor = (Item) => ({
  notes: compileQuery((em) => em.qb(Item).select('note')),
  byId: compileQuery((em, { id }) => em.qb(Item).select('note').where({ id })),
  unfiltered: compileQuery(() => sql`select note from items`),
  take: compileQuery(
    (_, { id }) => sql`update items set note = 'taken' where id = ${id} returning id`,
  ),
  set: compileQuery((_, { value }) => sql`select set_config('app.secret', ${value}, false)`),
});

/**
 * Tests that the tenants `a` and `b` of the shelves module are isolated from each other, in any mode.
 * The app must have only one context and one connection, so that both tenants use the same ones.
 * `entities` may map adopted tables of the same shape, whose ids are unique among all tenants.
 */
export async function isolationSuite(t, { withTenant, runtime }, a, b, entities = shelves) {
  const { Item, Shelf, Tag } = entities;
  const compiled = compileFor(Item);
  const fill = (tenant) =>
    withTenant(tenant, async ({ em }) => {
      const shelf = em.create(Shelf, { label: tenant });
      const tags = [em.create(Tag, { label: tenant })];
      const item = em.create(Item, { sku: 'same', note: tenant, shelf, tags });
      await em.flush();
      return { item: item.id, shelf: shelf.id };
    });
  const ids = { a: await fill(a), b: await fill(b) };
  const { key, adoptedKey, placements } = await runtime.registry.tenants.byName(b);
  const keyOfB = adoptedKey ?? key;
  const schema = adoptedKey ? runtime.modules.adopts.schema : placements.main.schema;
  const rowsOfB = () =>
    withTenant(b, ({ em }) => em.execute('select id, sku, note, shelf_id from items'));
  const original = [{ id: ids.b.item, sku: 'same', note: b, shelf_id: ids.b.shelf }];
  t.same(await rowsOfB(), original, 'both tenants can use one sku');

  await t.test('reads without filters see only their own rows', (t) =>
    withTenant(a, async ({ em }) => {
      t.same(await em.execute('select note from items'), [{ note: a }]);
      t.equal(await em.count(Item, {}, { filters: false }), 1);
      t.equal(await em.findOne(Item, ids.b.item, { filters: false }), null);
      t.equal(await em.createQueryBuilder(Item).getCount(), 1);
      t.same(await em.getKysely().selectFrom('items').select('note').execute(), [{ note: a }]);
      t.equal((await em.execute('select * from item_tags')).length, 1);
      const streamed = await Array.fromAsync(em.stream(Item, { filters: false }));
      t.same(
        streamed.map((item) => item.note),
        [a],
      );
      const qualified = `select note from "${schema}".items`;
      t.notOk((await em.execute(qualified)).some((row) => row.note === b));
    }),
  );

  await t.test('compiled queries serve the tenant of their lease, and die with it', async (t) => {
    const ended = await withTenant(b, async ({ em }) => {
      t.same(await compiled.byId(em, { id: ids.b.item }), [{ note: b }]);
      t.same(
        [await compiled.notes(em), await compiled.unfiltered(em)],
        [[{ note: b }], [{ note: b }]],
      );
      return [em, em.fork()];
    });
    await withTenant(a, async ({ em }) => {
      t.same(await compiled.byId(em, { id: ids.b.item }), []);
      t.same(
        [await compiled.notes(em), await compiled.unfiltered(em)],
        [[{ note: a }], [{ note: a }]],
      );
      t.same(await compiled.take(em, { id: ids.b.item }), []);
      for (const old of ended) await t.rejects(compiled.notes(old), { code: 'LEASE_ENDED' });
    });
    t.same(await rowsOfB(), original);
  });

  await t.test("writes aimed at the other tenant's ids touch nothing of it", async (t) => {
    await withTenant(a, async ({ em }) => {
      const off = { filters: false };
      t.equal(await em.nativeUpdate(Item, ids.b.item, { note: 'taken' }, off), 0);
      t.equal(await em.nativeDelete(Item, ids.b.item, off), 0);
      const update = em
        .createQueryBuilder(Item)
        .update({ note: 'taken' })
        .where({ id: ids.b.item });
      t.equal((await update.execute()).affectedRows, 0);
      const upsert = em.upsert(Item, { id: ids.b.item, sku: 'upserted', note: 'taken' });
      await (adoptedKey ? t.rejects(upsert, { code: '42501' }) : upsert);
      await em.upsertMany(Item, [
        { ...(adoptedKey && { id: ids.a.item }), sku: 'same', note: 'mine' },
      ]);
      t.same(await em.execute('select note from items order by 1'), [
        { note: 'mine' },
        ...(adoptedKey ? [] : [{ note: 'taken' }]),
      ]);
      await t.rejects(em.nativeUpdate(Item, ids.a.item, { shelf: ids.b.shelf }), { code: '23503' });
      const forge = `insert into items (tenant_id, id, sku) values (?, gen_random_uuid(), 'forged')`;
      const code = adoptedKey ? '23503' : '42501';
      await t.rejects(em.execute(forge, [keyOfB]), { code });
      await t.rejects(em.execute('update items set tenant_id = ?', [keyOfB]), { code });
      await t.rejects(em.execute('truncate items cascade'), { code: '42501' });
      await t.rejects(em.execute('alter table items disable row level security'), {
        code: '42501',
      });
      await em.execute('delete from item_tags');
    });
    t.same(await rowsOfB(), original);
  });

  const leftovers = {
    'unflushed entities': (em) => em.create(Item, { sku: 'unflushed' }),
    'the identity map': async (em) => ((await em.findOne(Item, ids.a.item)).note = 'changed'),
    filters: (em) => {
      em.addFilter({ name: 'none', cond: { sku: 'none' }, entity: [Item] });
      em.setFilterParams('secret', { of: a });
    },
    'a schema': (em) => (em.schema = 'elsewhere'),
    'a session context': (em) => em.setSessionContext({ variables: { 'app.secret': a } }),
    'cached results': (em) => em.findAll(Item, { cache: ['named', 60_000] }),
    subscribers: (em) => {
      const subscriber = { onLoad: ({ entity }) => (entity.note = 'seen by a') };
      em.fork().getEventManager().registerSubscriber(subscriber);
      em.getEventManager().registerSubscriber(subscriber);
    },
    'an open transaction': async (em) => {
      await em.begin();
      await em.execute(`set app.secret = 'a'`);
      await em.insert(Item, { id: crypto.randomUUID(), sku: 'uncommitted' });
    },
    'a raw BEGIN and COMMIT': async (em, t) => {
      await t.rejects(em.execute('begin'), { code: 'TRANSACTION_INVALID' });
      const commit = em.transactional((em) => em.execute('/* stray */ commit'));
      await t.rejects(commit, { code: 'TRANSACTION_INVALID' });
    },
    'raw SET': async (em) => {
      await em.execute(`set app.secret = 'a'`);
      await em.execute(`select set_config('timezone', 'Asia/Tokyo', false)`);
      await em.transactional((em) => em.execute(`set default_transaction_read_only = on`));
    },
    'a compiled query': (em) => compiled.set(em, { value: 'a' }),
    'temporary tables': async (em) => {
      await em.execute('create temp table loot as select * from items');
      await em.transactional((em) => em.execute('select * into temp items from items'));
    },
    'cursors, locks and channels': async (em, t) => {
      await em.transactional((em) => em.execute('declare loot cursor with hold for table items'));
      await em.execute('listen loot');
      const lockThenFail = 'select pg_advisory_lock(7), 1 / (random() * 0)::int';
      await t.rejects(em.execute(lockThenFail), { code: '22012' });
    },
    'a prepared statement': (em, t) =>
      t.rejects(em.execute(`prepare loot as select 'secret'`), { code: 'TRANSACTION_INVALID' }),
  };
  const sessionState = (em) =>
    em.execute(`select coalesce(current_setting('app.secret', true), '') as secret,
      current_setting('timezone') as zone, current_setting('transaction_read_only') as read_only,
      (select count(*) from pg_class where relnamespace = pg_my_temp_schema()) as temporary,
      (select count(*) from pg_cursors where is_holdable) as cursors,
      (select count(*) from pg_listening_channels()) as channels,
      (select count(*) from pg_locks where pid = pg_backend_pid() and locktype = 'advisory' and objid = 7) as locks`);
  const clean = await withTenant(b, ({ em }) => sessionState(em));

  for (const [name, leave] of Object.entries(leftovers)) {
    await t.test(`nothing passes to the next lease through ${name}`, async (t) => {
      await withTenant(a, async ({ em }) => void (await leave(em, t)));
      await withTenant(b, async ({ em }) => {
        t.same(await sessionState(em), clean);
        t.same(
          [em.schema, em.getFilterParams('secret'), em.getSessionContext()],
          [undefined, undefined, undefined],
        );
        t.notOk(em.isInTransaction());
        t.equal(await em.findOne(Item, ids.a.item), null);
        const items = await em.findAll(Item, { cache: ['named', 60_000] });
        t.same(
          items.map((item) => item.note),
          [b],
        );
        await em.flush();
      });
      t.same(await rowsOfB(), original);
    });
  }
  t.equal(await withTenant(a, ({ em }) => em.count(Item, { sku: 'uncommitted' })), 0);
}
