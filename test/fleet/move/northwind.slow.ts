import t from 'tap';
import commerce from 'leasehold/commerce';
import { startApp } from '../../support/app.ts';
import { spawnInstance } from '../../support/instance.ts';
import {
  assertNorthwind,
  listAll,
  needsNorthwind,
  replayNorthwind,
} from '../../support/northwind.ts';
import { ownCluster, testDatabase } from '../../support/postgres.ts';

t.test('Northwind moves through every mode and server under load', needsNorthwind, async (t) => {
  const db = await testDatabase(t);
  const second = await (await ownCluster(t)).testDatabase();
  const servers = { main: { url: db.url }, second: { url: second.url } };
  const one = await startApp(t, { db, servers, modules: commerce });
  const two = await spawnInstance(t, one, { modules: ['leasehold/commerce'] });
  const neighbour = await one.register('neighbour');
  await neighbour('POST', '/v1/products', { sku: 'a', name: 'A', priceCents: 1, stock: 1 });
  const theirs = () =>
    db.sql(`select p::text, p.xmin::text from leasehold_shared.products p where sku = 'a'`);
  const before = await theirs();
  await one.register('northwind');
  const clients = [one.as('northwind'), two.as('northwind')];
  const moves = [
    { mode: 'schema' },
    { mode: 'database', server: 'second' },
    { mode: 'shared', server: 'main' },
  ];
  const tour = async () => {
    for (const to of moves) {
      const { body } = await one.admin('POST', '/admin/tenants/northwind/move', to);
      t.match(await one.runtime.operations.wait(body.id), {
        status: 'succeeded',
        error: null,
        result: { to },
      });
    }
  };

  // First the data itself arrives during the moves, through both instances. A failed request throws.
  let turn = 0;
  await Promise.all([replayNorthwind((...call) => clients[turn++ % 2](...call)), tour()]);
  await assertNorthwind(t, clients[1]);

  // Then all of it moves, under writes that can be taken back.
  const acknowledged = [];
  let stopped = false;
  const writers = [...clients, ...clients].map(async (call) => {
    while (!stopped) {
      const { status, body } = await call('POST', '/v1/customers', { name: 'Passing' });
      if (status !== 201) throw new Error(`A write gave ${status}: ${body.detail}`);
      acknowledged.push(body.id);
    }
  });
  await Promise.all([tour().finally(() => (stopped = true)), ...writers]);
  const passing = (await listAll(clients[0], '/v1/customers')).filter((c) => c.name === 'Passing');
  t.same(passing.map(({ id }) => id).sort(), acknowledged.sort());
  t.ok(acknowledged.length > 0);
  await db.sql(`delete from leasehold_shared.customers where name = 'Passing'`);
  await assertNorthwind(t, clients[0]);
  t.strictSame(await theirs(), before);
});
