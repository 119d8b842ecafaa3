// GraphQL with Mercurius. Resolvers and loaders run on the request's lease.
import type { InferEntity } from '@mikro-orm/core';
import Fastify from 'fastify';
import { leasehold, tenantRoutes } from 'leasehold';
import mercurius, { type MercuriusContext } from 'mercurius';
import { Author, Book, library } from './library.ts';

const schema = `
  type Author { name: String! }
  type Book { title: String!, author: Author! }
  type Query { books: [Book!]! }
  type Mutation { addBook(title: String!, author: String!): Book! }`;

const emOf = ({ reply }: MercuriusContext) => reply.request.em;

const resolvers = {
  Query: {
    books: (_root: unknown, _args: unknown, context: MercuriusContext) =>
      emOf(context).findAll(Book, { orderBy: { title: 'asc' }, limit: 100 }),
  },
  Mutation: {
    addBook: (_root: unknown, args: { title: string; author: string }, context: MercuriusContext) =>
      emOf(context).transactional(async (em) => {
        const name = args.author;
        const author = (await em.findOne(Author, { name })) ?? em.create(Author, { name });
        return em.create(Book, { title: args.title, author });
      }),
  },
};

const loaders = {
  Book: {
    // One query for the authors of all the books in a reply.
    async author(queries: { obj: InferEntity<typeof Book> }[], context: MercuriusContext) {
      const books = queries.map(({ obj }) => obj);
      await emOf(context).populate(books, ['author']);
      return books.map((book) => book.author);
    },
  },
};

const { DATABASE_URL = '', LEASEHOLD_SECRET_KEY = '', ISSUER = '', PORT = 3000 } = process.env;
const app = Fastify();
await app.register(leasehold, {
  servers: { main: { url: DATABASE_URL } },
  secretKeys: [LEASEHOLD_SECRET_KEY],
  auth: { issuers: [{ issuer: ISSUER, audience: 'api', admin: true }] },
  modules: [library],
});
await app.register(async (scope) => {
  // Mercurius adds its own routes. This gives each of them a tenant and a lease.
  await scope.register(tenantRoutes);
  await scope.register(mercurius, { schema, resolvers, loaders, queryDepth: 8 });
});

console.log(await app.listen({ host: '127.0.0.1', port: Number(PORT) }));
