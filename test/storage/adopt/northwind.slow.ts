import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import commerce from '../../../src/commerce/index.ts';
import { Admin } from '../../../src/fleet/admin/admin.ts';
import { syncTenants } from '../../../src/fleet/adoption/sync-tenants.ts';
import { databaseWith, load } from '../../drafting/adoption/inspected.ts';
import { schemaDump, startAdopted } from '../../support/adoption.ts';
import { eventually } from '../../support/eventually.ts';
import { needsNorthwind } from '../../support/northwind.ts';
import { connectTo } from '../../support/postgres.ts';

const TOTALS = `
  select customer_id, count(distinct order_id)::int as orders, sum((unit_price * 100)::int * quantity)::int as cents
  from orders join order_details using (order_id) group by 1`;

/** Places and cancels orders until it is stopped, taking its locks in either order. */
async function oldApplication(t, url, firstId) {
  const client = await connectTo(t, url);
  const writer = { rounds: 0, errors: [], stopped: false };
  const writing = (async () => {
    for (; !writer.stopped; writer.rounds++) {
      const id = firstId + (writer.rounds % 1000);
      const steps = [
        'begin',
        `select from ${writer.rounds % 2 ? 'order_details' : 'customers'} limit 1`,
        `insert into orders (order_id, customer_id) values (${id}, 'ALFKI')`,
        `insert into order_details values (${id}, 1, 1, 1, 0)`,
        `update customers set fax = fax where customer_id = 'BONAP'`,
        `delete from order_details where order_id = ${id}`,
        `delete from orders where order_id = ${id}`,
        'commit',
      ];
      for (const step of steps)
        await client.query(step).catch((error) => writer.errors.push(error.message));
    }
  })();
  const stop = () => ((writer.stopped = true), writing);
  t.teardown(stop);
  return Object.assign(writer, { stop });
}

t.test(
  'Northwind is adopted with each customer as a tenant, beside the commerce modules',
  needsNorthwind,
  async (t) => {
    const db = await databaseWith(
      t,
      readFileSync(join(process.env.NORTHWIND_DIR, 'northwind.sql'), 'utf8'),
    );
    const before = await schemaDump(db);
    const { default: drafted, Order } = await load(t, (await db.inspect()).source);
    const adopts = { ...drafted.adopts, tables: { ...drafted.adopts.tables, products: 'global' } };
    const app = await startAdopted(t, {
      db,
      sql: '',
      adopts,
      entities: drafted.entities,
      modules: commerce,
      keys: {},
      applied: false,
    });
    t.same(
      (await app.check({ data: true })).filter(({ level }) => level !== 'warning'),
      [],
    );

    const writers = [
      await oldApplication(t, db.url, 20_000),
      await oldApplication(t, db.url, 30_000),
    ];
    const whileWriting = async (work) => {
      await work();
      const rounds = writers.map((writer) => writer.rounds);
      await eventually(() => writers.every((writer, at) => writer.rounds > rounds[at] + 1));
    };
    await whileWriting(app.apply);
    const synced = await syncTenants(
      app.runtime,
      new Admin(app.runtime, { actor: 'test' }),
      undefined,
      () => {},
    );
    t.equal(synced.filter(({ outcome }) => outcome === 'created').length, 91);

    const expected = await app.old(TOTALS);
    t.equal(
      expected.reduce((sum, { cents }) => sum + cents, 0),
      135_445_859,
    );
    for (const { id } of synced) {
      const own = expected.filter(({ customer_id }) => customer_id === id);
      t.same((await app.run(id, TOTALS)).body, own, id);
      t.equal(await app.withTenant(id, ({ em }) => em.count(Order)), own[0]?.orders ?? 0);
    }
    const alfki = app.as('ALFKI');
    t.equal((await alfki('POST', '/v1/customers', { name: 'Managed' })).status, 201);
    t.match((await alfki('GET', '/v1/customers')).body.items, [{ name: 'Managed' }]);
    t.same((await app.run('ALFKI', 'select customer_id from customers')).body, [
      { customer_id: 'ALFKI' },
    ]);

    await whileWriting(app.undo);
    for (const writer of writers) {
      await writer.stop();
      t.same(writer.errors, []);
    }
    t.equal(await schemaDump(db), before, { skip: !before && 'needs pg_dump' });
  },
);
