import { MikroORM } from '@mikro-orm/postgresql';
import { baselineApp, schemas } from './baseline.ts';
import { entities, Product } from './entities.ts';

/**
 * A least-recently-used cache of ORM instances per server. Each has one connection, which lets it
 * keep the most tenants, and one that is in use is never closed.
 */
export default function ormPerTenant({ urls, maxConnections, issuer }) {
  const caches = new Map(Object.values(urls).map((url) => [new URL(url).port, new Map()]));
  const cacheOf = new Map(
    Object.entries(urls).map(([id, url]) => [id, caches.get(new URL(url).port)]),
  );

  let connects = 0;
  const open = (cache, id) => {
    connects++;
    const [oldId, old] =
      (cache.size >= maxConnections && [...cache].find(([, { users }]) => users === 0)) || [];
    cache.delete(oldId);
    const options = {
      entities,
      clientUrl: urls[id],
      pool: { max: 1, idleTimeoutMillis: 60_000 },
      ensureDatabase: false,
    };
    const closed = old?.orm.then((orm) => orm.close());
    return { users: 0, orm: Promise.resolve(closed).then(() => new MikroORM(options)) };
  };

  const app = baselineApp({ issuer, cacheTokens: true });
  app.get('/v1/products/:id', { schema: schemas.one }, async ({ claims, params }) => {
    const id = claims.tenant_id;
    const cache = cacheOf.get(id);
    const entry = cache.get(id) ?? open(cache, id);
    cache.delete(id);
    cache.set(id, entry);
    entry.users++;
    try {
      const where = { id: params.id };
      return await (await entry.orm).em.fork().findOneOrFail(Product, where);
    } finally {
      entry.users--;
    }
  });
  return app.decorate('countConnects', () => connects);
}
