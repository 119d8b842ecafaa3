import Fastify from 'fastify';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { LRUCache } from 'lru-cache';

const text = { type: 'string' };
const integer = { type: 'integer' };
const object = (properties) => ({ type: 'object', properties });
const uuid = { type: 'string', format: 'uuid' };
const product = object({ id: text, sku: text, name: text, priceCents: integer, stock: integer });

/** Every contestant validates and serializes alike. */
export const schemas = {
  one: { params: object({ id: uuid }), response: { 200: product } },
  page: {
    querystring: object({ limit: integer, cursor: uuid }),
    response: {
      200: object({
        items: { type: 'array', items: product },
        nextCursor: { type: ['string', 'null'] },
      }),
    },
  },
  orders: {
    response: {
      200: {
        type: 'array',
        items: object({
          id: text,
          status: text,
          totalCents: integer,
          customer: object({ id: text, name: text }),
        }),
      },
    },
  },
  order: {
    body: object({
      customerId: uuid,
      lines: { type: 'array', items: object({ productId: uuid, quantity: integer }) },
    }),
  },
};

/** The options of `em.find` for a page of orders with their customers. */
export const ORDER_PAGE = { populate: ['customer'], orderBy: { id: 'desc' }, limit: 20 };

export const FIRST_ID = '00000000-0000-0000-0000-000000000000';

export const pageOf = (rows, limit) => ({
  items: rows.slice(0, limit),
  nextCursor: rows.length > limit ? rows[limit - 1].id : null,
});

/** Fastify with the token's claims in `request.claims`. */
export function baselineApp({ issuer: { issuer, audience, jwks }, cacheTokens }) {
  const keys = createLocalJWKSet(jwks);
  const cache = new LRUCache({ max: 20_000 });
  const app = Fastify({ logger: { level: 'error' } }).decorateRequest('claims', null);
  app.addHook('onRequest', (request, _reply, done) => {
    const { authorization } = request.headers;
    const claims = cacheTokens && cache.get(authorization);
    if (claims && claims.exp * 1000 > Date.now()) {
      request.claims = claims;
      return done();
    }
    jwtVerify(authorization.slice(7), keys, { issuer, audience }).then(({ payload }) => {
      if (cacheTokens) cache.set(authorization, payload);
      request.claims = payload;
      done();
    }, done);
  });
  return app;
}
