import { LockMode, raw, sql, wrap } from '@mikro-orm/core';
import {
  Author,
  Book,
  Disc,
  Loan,
  Medium,
  Member,
  Profile,
  Prolific,
  Review,
  Scroll,
  Tag,
  Visitor,
} from './library.ts';

const byId = { orderBy: { id: 'asc' } };
const STRATEGIES = ['joined', 'select-in', 'balanced'];
const strategy = (n) => STRATEGIES[n % 3];
const firstBook = (em, n, options?) =>
  em.findOneOrFail(Book, { id: { $gte: n } }, { ...byId, ...options });

// A step is `(em, n)`, where `n` is from 1 to 6. What it returns or throws is compared.

export const reads = {
  'findOne with an empty condition': (em, n) => em.findOne(Review, [undefined, null, {}][n % 3]),
  'findOneOrFail with an empty condition': (em, n) =>
    em.findOneOrFail(Review, [undefined, null, {}][n % 3]),
  'findOne with an undefined field': (em) => em.findOne(Author, { age: undefined }, byId),
  'findOne by key': (em, n) => em.findOne(Book, n),
  'findOne with a composite key': (em, n) => em.findOne(Loan, [n, (n + 1) % 2]),
  'a filter across a many-to-one': (em) => em.findAll(Book, byId),
  'filters switched off': (em, n) =>
    em.findAll(Book, { ...byId, filters: [false, { tenant: false }, { present: false }][n % 3] }),
  'count across a filter': (em, n) => em.count(Book, { price: { $lt: n } }),
  countBy: (em, n) => em.countBy(Book, 'price', { where: { id: { $gte: n } } }),
  'populate a one-to-many': (em, n) =>
    em.findAll(Author, { ...byId, populate: ['books.tags', 'profile'], strategy: strategy(n) }),
  'populate to-ones': (em, n) =>
    em.findAll(Book, { ...byId, populate: ['author', 'editor'], strategy: strategy(n) }),
  populateWhere: (em, n) =>
    em.findAll(Author, {
      ...byId,
      populate: ['books'],
      populateWhere: { books: { $or: [{ price: 0 }, { price: { $gt: 2 } }] } },
      strategy: strategy(n),
    }),
  'a page with a join': (em, n) =>
    em.findAndCount(
      Book,
      { tags: { code: { $ne: 'x' } } },
      {
        populate: ['tags'],
        strategy: strategy(n),
        orderBy: { title: 'desc', id: 'asc' },
        limit: 2,
        offset: n % 2,
      },
    ),
  'a page in a raw order': (em) =>
    em.findAll(Author, {
      populate: ['books'],
      strategy: 'joined',
      orderBy: { [raw((alias) => `upper(${alias}.name)`)]: 'desc' },
      limit: 1,
    }),
  'a cursor': async (em, n) => {
    const { items, endCursor, totalCount } = await em.findByCursor(Book, { ...byId, first: n });
    return { items, endCursor, totalCount };
  },
  'collection operators': (em, n) =>
    em.find(Author, { books: { [['$some', '$none', '$every'][n % 3]]: { price: 1 } } }, byId),
  'some fields': (em) => em.findAll(Book, { ...byId, fields: ['title', 'author.name'] }),
  'an embedded condition': (em) => em.find(Author, { home: { city: { $like: 'Os%' } } }, byId),
  'groupBy id': (em) => em.findAll(Visitor, { ...byId, groupBy: 'id' }),
  'a builder grouped by key': (em, n) =>
    em
      .qb(Author, 'a')
      .select(['a.*', sql`count(b.id)::int as total`])
      .leftJoin('a.books', 'b')
      .groupBy(['a.id', 'id', raw('a.id')][n % 3])
      .orderBy({ id: 'asc' })
      .execute(),
  'a builder grouped by a joined key': (em) =>
    em
      .qb(Book, 'b')
      .select(['e.name', sql`count(*)::int as total`])
      .leftJoin('b.editor', 'e')
      .groupBy('e.id')
      .orderBy({ 'e.name': 'asc' })
      .execute(),
  'rows of a builder': (em, n) =>
    em
      .qb(Review)
      .orderBy({ id: 'asc' })
      .execute(n % 2 ? 'all' : 'get', n < 4),
  'a streamed builder': (em, n) =>
    Array.fromAsync(
      em
        .qb(Review)
        .orderBy({ id: 'asc' })
        .stream({ rawResults: n % 2 === 0, mapResults: n < 4 }),
    ),
  'a builder on a subquery': (em) =>
    em
      .qb(em.qb(Review).where({ id: { $lt: 4 } }))
      .orderBy({ id: 'asc' })
      .execute(),
  'a builder with a filtered subquery': async (em) => {
    const books = em.qb(Book).count();
    await books.applyFilters();
    const inRaw = sql`(${books.toRaw()}) as again`;
    return em
      .qb(Review, 'r')
      .select(['r.*', books.as('books'), inRaw])
      .orderBy({ id: 'asc' })
      .execute();
  },
  'a builder with filters': async (em) => {
    const builder = em.qb(Book, 'b').leftJoinAndSelect('b.editor', 'e').orderBy({ id: 'asc' });
    await builder.applyFilters();
    return builder.getResultAndCount();
  },
  'the text of a builder': (em, n) =>
    em.qb(Author, 'a').leftJoinAndSelect('a.books', 'b').limit(n).getFormattedQuery(),
  'a stream': (em) => Array.fromAsync(em.stream(Review, byId)),
  'the base of table-per-type': (em, n) =>
    em.findAll(Medium, { ...byId, ...(n % 2 && { populate: ['*'] }) }),
  'a child of table-per-type': (em) =>
    em.find(Scroll, { label: /^s/ }, { ...byId, populate: ['scribe'] }),
  'a single table': (em, n) => em.findAll(n % 2 ? Visitor : Member, byId),
  'a virtual entity': (em) => em.findAll(Prolific, { orderBy: { name: 'asc' } }),
  'copies of an entity': async (em, n) => {
    const review = await em.findOneOrFail(Review, { id: { $gte: n } }, byId);
    return [Object.keys({ ...review }), wrap(review).toPOJO()];
  },
  'a custom repository': async (em) => [
    em.getRepository(Author) === em.repo(Author),
    await em.getRepository(Author).named('ann'),
  ],
  'the comparator': async (em, n) => em.getComparator().prepareEntity(await firstBook(em, n)),
  'load a collection': async (em, n) => {
    const author = await em.findOneOrFail(Author, 1 + (n % 2));
    return [await author.books.loadCount(), await author.books.loadItems()];
  },
  'load a many-to-many in its order': async (em, n) => (await firstBook(em, n)).tags.loadItems(),
  'load a reference': async (em, n) => (await (await firstBook(em, n)).author.load())?.name,
  'load a new reference': async (em, n) =>
    (await em.getReference(Review, n, { wrapped: true }).load())?.text,
  'populate afterwards': async (em, n) => {
    const books = [await firstBook(em, 1), await firstBook(em, n)];
    await em.populate(books, ['author.bio', 'tags']);
    return books.map(({ author, tags }) => [author.$.name, author.$.bio, tags.getIdentifiers()]);
  },
  "populate a builder's results": async (em) => {
    const authors = await em.qb(Author).where({ gone: false }).orderBy({ id: 'asc' }).getResult();
    await em.populate(authors, ['books', 'bio']);
    return authors.map(({ books, bio }) => [books.map(({ title }) => title), bio]);
  },
};

export const writes = {
  'create and flush': async (em, n) => {
    const author = em.create(Author, { name: `new ${n}`, home: { city: 'Rome' } });
    const book = em.create(Book, { title: `new ${n}`, author, tags: ['z', 'x'] });
    const made = [book, em.create(Review, { text: 'new', book }), em.create(Profile, { author })];
    await em.flush();
    return made;
  },
  'create children': async (em, n) => {
    const made = [
      em.create(Disc, { label: 'new', minutes: n }),
      em.create(Member, { name: 'new', card: n }),
    ];
    await em.flush();
    return made;
  },
  'change several and flush': async (em, n) => {
    const changed = [...(await em.findAll(Book, byId)), ...(await em.findAll(Disc, byId))];
    for (const each of changed)
      em.assign(each, 'price' in each ? { price: n } : { minutes: n, label: 'b' });
    await em.flush();
    return changed;
  },
  'reorder a many-to-many': async (em, n) => {
    const book = await firstBook(em, n, { populate: ['tags'] });
    book.tags.set(book.tags.getItems().reverse());
    await em.flush();
    return em.fork().findOne(Book, book.id, { populate: ['tags'] });
  },
  'remove and flush': async (em, n) => {
    await em.remove(await em.findOneOrFail(n % 2 ? Review : Medium, Math.ceil(n / 2))).flush();
  },
  'a key that is taken': (em, n) => em.insert(Tag, { code: 'x', uses: n }),
  'a key that is missing': (em, n) => em.insert(Review, { text: 'lost', book: 100 + n }),
  insertMany: (em, n) => em.insertMany(Tag, [{ code: `a${n}` }, { code: `b${n}` }]),
  'a builder given an entity': (em, n) =>
    em
      .qb(Tag)
      .insert(em.create(Tag, { code: `e${n}`, uses: n }, { persist: false }))
      .execute(),
  'a builder that returns everything': (em, n) =>
    em.qb(Tag).update({ uses: n }).where({ code: 'x' }).returning('*').execute(),
  'a builder with a conflict': (em, n) =>
    em.qb(Tag).insert({ code: 'x', uses: n }).onConflict('code').merge().execute(),
  upsert: (em, n) => em.upsert(Author, { name: n % 2 ? 'ann' : `up ${n}`, age: n }),
  upsertMany: (em, n) =>
    em.upsertMany(Loan, [
      { book: 1, day: 0, note: `${n}` },
      { book: 2, day: n, note: 'new' },
    ]),
  'upsert a child': (em, n) => em.upsert(Disc, { id: 1, label: 'up', minutes: n }),
  clone: (em, n) => em.clone(Review, { id: n }, { text: 'copy' }),
  'nativeUpdate through a join': (em, n) =>
    em.nativeUpdate(Book, { author: { name: 'ann' } }, { price: raw(`price + ${n}`) }),
  'nativeDelete through a join': (em, n) => em.nativeDelete(Review, { book: { price: n } }),
  'a soft delete': (em, n) => em.nativeUpdate(Author, 2, { gone: n % 2 === 0 }, { filters: false }),
  'a lock': (em, n) =>
    em.transactional((em) =>
      em.findOne(Tag, 'x', { lockMode: LockMode.PESSIMISTIC_WRITE, refresh: n > 3 }),
    ),
  'a rollback': (em, n) =>
    em.transactional(async (em) => {
      await em.nativeDelete(Review, {});
      throw new Error(`undone ${n}`);
    }),
  'a filter that is added': (em, n) => {
    em.addFilter({
      name: 'cheap',
      entity: Book,
      cond: () => ({ price: { $lte: n } }),
      args: false,
    });
    return em.findAll(Book, byId);
  },
  'the unit of work': (em) => {
    const unitOfWork = em.getUnitOfWork();
    const names = [...unitOfWork.getIdentityMap()].map(({ constructor }) => constructor.name);
    return [names.sort(), unitOfWork.getIdentityMap().keys().sort(), unitOfWork.getChangeSets()];
  },
  clear: (em) => em.clear(),
};
