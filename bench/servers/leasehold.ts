import commerce, { Order, Product } from '../../src/commerce/index.ts';
import { Context } from '../../src/contexts/context.ts';
import { createServer } from '../../src/http/create-server.ts';
import { runtimeOf, UNOBSERVED } from '../../src/http/plugin.ts';
import { defineModule } from '../../src/index.ts';
import { ORDER_PAGE, schemas } from './baseline.ts';

/** A module as a user would write it. */
const plain = defineModule({
  name: 'plain',
  routes(app) {
    app.get('/orm/:id', { schema: schemas.one }, ({ em, params }) =>
      em.findOneOrFail(Product, params.id),
    );
    app.get('/orm', { schema: schemas.orders }, ({ em }) => em.find(Order, {}, ORDER_PAGE));
    app.get('/sleep', ({ em }) => em.execute('select pg_sleep(1)'));
  },
});

export default async function leasehold({ config, newContexts, unobserved }) {
  // The pool destroys a context that is not fit, so each request gets a new one.
  if (newContexts) Context.prototype.reset = () => false;
  const app = await createServer({
    ...config,
    modules: [...commerce, plain],
    [UNOBSERVED]: unobserved,
  });
  return app.decorate('countConnects', () =>
    Object.values(runtimeOf(app).servers.stats).reduce((sum, { opened }) => sum + opened, 0),
  );
}
