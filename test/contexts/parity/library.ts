import { Collection, defineEntity, EntitySchema, p } from '@mikro-orm/core';
import {
  BeforeCreate,
  Entity,
  ManyToOne,
  PrimaryKey,
  Property,
} from '@mikro-orm/decorators/legacy';
import { EntityRepository } from '@mikro-orm/postgresql';

// The model of an ordinary MikroORM application. Nothing here knows of Leasehold.

export const Base = defineEntity({
  name: 'Base',
  abstract: true,
  properties: { id: p.integer().primary() },
});

export const Address = defineEntity({
  name: 'Address',
  embeddable: true,
  properties: { city: p.text(), zip: p.text().nullable() },
});

export class AuthorRepository extends EntityRepository {
  named(name) {
    return this.findOne({ name });
  }
}

export const Author = defineEntity({
  name: 'Author',
  extends: Base,
  repository: () => AuthorRepository,
  properties: {
    name: p.text().unique(),
    age: p.integer().nullable(),
    gone: p.boolean().default(false),
    bio: p.text().lazy().default('a life'),
    home: () => p.embedded(Address).nullable(),
    books: () => p.oneToMany(Book).mappedBy('author').orderBy({ id: 'asc' }),
    profile: () => p.oneToOne(Profile).mappedBy('author'),
  },
  filters: { present: { name: 'present', cond: { gone: false }, default: true } },
});

export const Profile = defineEntity({
  name: 'Profile',
  properties: {
    id: p.bigint('number').primary().generated('identity'),
    facts: p.json().nullable(),
    author: () => p.oneToOne(Author).owner().inversedBy('profile').deleteRule('cascade'),
  },
});

export const Book = defineEntity({
  name: 'Book',
  extends: Base,
  properties: {
    title: p.text(),
    shelf: p.text().default('open'),
    price: p.integer().default(0),
    doubled: p.integer().formula((columns) => `${columns.price} * 2`),
    version: p.integer().version(),
    author: () => p.manyToOne(Author).ref().inversedBy('books').deleteRule('cascade'),
    editor: () => p.manyToOne(Author).ref().nullable(),
    tags: () => p.manyToMany(Tag).inversedBy('books').fixedOrder(),
  },
  filters: { tenant: { name: 'tenant', cond: { shelf: { $ne: 'closed' } }, default: true } },
});

export class Tag {
  books = new Collection(this);
}

export const TagSchema = new EntitySchema({
  class: Tag,
  properties: {
    code: { type: 'string', primary: true },
    uses: { type: 'number', default: 0 },
    books: { kind: 'm:n', entity: () => Book, mappedBy: 'tags' },
  },
});

// Node runs no decorator syntax, so the decorators are called as the compiler would call them.
export class Review {
  stamp() {
    this.text = this.text.toUpperCase();
  }
}
PrimaryKey({ type: 'number' })(Review.prototype, 'id');
Property({ type: 'string' })(Review.prototype, 'text');
ManyToOne(() => Book, { deleteRule: 'cascade' })(Review.prototype, 'book');
BeforeCreate()(Review.prototype, 'stamp');
Entity()(Review);

/** Table-per-type inheritance. */
export const Medium = defineEntity({
  name: 'Medium',
  abstract: true,
  inheritance: 'tpt',
  properties: { id: p.integer().primary(), label: p.text() },
});
export const Disc = defineEntity({
  name: 'Disc',
  extends: Medium,
  properties: { minutes: p.integer() },
});
export const Scroll = defineEntity({
  name: 'Scroll',
  extends: Medium,
  properties: { metres: p.integer(), scribe: () => p.manyToOne(Author).nullable() },
});

/** Single-table inheritance. */
export const Visitor = defineEntity({
  name: 'Visitor',
  extends: Base,
  discriminatorColumn: 'kind',
  discriminatorValue: 'visitor',
  properties: { kind: p.text(), name: p.text() },
});
export const Member = defineEntity({
  name: 'Member',
  extends: Visitor,
  discriminatorValue: 'member',
  properties: { card: p.integer().nullable() },
});

export const Loan = defineEntity({
  name: 'Loan',
  properties: {
    book: () => p.manyToOne(Book).primary().deleteRule('cascade'),
    day: p.integer().primary(),
    note: p.text().nullable(),
  },
});

export const Prolific = defineEntity({
  name: 'Prolific',
  expression: (em) =>
    em
      .qb(Author, 'a')
      .select(['a.name'])
      .join('a.books', 'b')
      .groupBy('a.id')
      .having('count(*) > 1'),
  properties: { name: p.text() },
});

export const entities = [
  ...[Base, Address, Author, Profile, Book, Tag, Review],
  ...[Medium, Disc, Scroll, Visitor, Member, Loan, Prolific],
];

/** Fills the empty tables. Every name carries `mark`, to tell one tenant's rows from another's. */
export async function fill(em, mark = '') {
  const tags = ['x', 'y', 'z'].map((code) => em.create(Tag, { code }));
  const authors = ['ann', 'bob', 'cy'].map((name, index) =>
    em.create(Author, {
      name: name + mark,
      age: index === 1 ? null : 30 + index,
      gone: name === 'cy',
      home: index === 0 ? { city: `Oslo${mark}` } : null,
    }),
  );
  await em.flush();
  em.create(Profile, { author: authors[0], facts: { mark } });
  for (let n = 0; n < 6; n++) {
    const book = em.create(Book, {
      title: `book ${n}${mark}`,
      shelf: n === 4 ? 'closed' : 'open',
      price: n % 4,
      author: authors[n % 3],
      editor: n % 2 ? authors[(n + 1) % 3] : null,
      tags: tags.slice(n % 3).reverse(),
    });
    em.create(Review, { text: `fine ${n}${mark}`, book });
    em.create(Loan, { book, day: n % 2, note: mark });
  }
  em.create(Disc, { label: `disc${mark}`, minutes: 70 });
  await em.flush();
  em.create(Scroll, { label: `scroll${mark}`, metres: 3, scribe: authors[0] });
  em.create(Visitor, { name: `guest${mark}` });
  await em.flush();
  em.create(Member, { name: `regular${mark}`, card: 7 });
  await em.flush();
}
