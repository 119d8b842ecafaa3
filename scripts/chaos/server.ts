// The instance under test. It takes its configuration from the parent, and reports its heap.
import { once } from 'node:events';
import commerce, { Product } from '../../src/commerce/index.ts';
import { createServer } from '../../src/http/create-server.ts';
import { defineModule } from '../../src/index.ts';

/** What commerce does not do: plain ORM reads, slow ones, and a slow transaction. */
const extras = defineModule({
  name: 'extras',
  routes(app) {
    app.get('/orm', async ({ em }) => ({ items: await em.findAll(Product, { limit: 5 }) }));
    app.get('/slow', async ({ em }) => ({
      items: await em.execute('select sku, pg_sleep(0.03) from products limit 1'),
    }));
    app.post('/slow', ({ em, body }) =>
      em.transactional(async (inner) => {
        const product = inner.create(Product, body);
        await inner.flush();
        await inner.execute('select pg_sleep(0.01)');
        return product;
      }),
    );
  },
});

const [config] = await once(process, 'message');
const app = await createServer({ ...config, modules: [...commerce, extras], logLevel: 'error' });
process.on('message', () => {
  globalThis.gc();
  process.send(process.memoryUsage().heapUsed);
});
process.on('disconnect', () => app.close());
process.send(await app.listen({ host: '127.0.0.1', port: 0 }));
