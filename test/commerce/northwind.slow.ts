import { Agent, request } from 'node:http';
import { json } from 'node:stream/consumers';
import commerce from 'leasehold/commerce';
import t from 'tap';
import { startApp } from '../support/app.ts';
import { assertNorthwind, needsNorthwind, replayNorthwind } from '../support/northwind.ts';

const TENANTS = { acme: 'shared', hooli: 'shared', globex: 'schema', initech: 'database' };

t.setTimeout(240_000);

await t.test(
  'four tenants replay Northwind at once on four contexts',
  needsNorthwind,
  async (t) => {
    t.setTimeout(240_000);
    const { register, listen, issuer, admin } = await startApp(t, {
      modules: commerce,
      pool: { maxContexts: 4, acquireTimeoutMs: 60_000 },
    });
    const origin = await listen();
    const agent = new Agent({ keepAlive: true });
    t.teardown(() => agent.destroy());

    const clients = {};
    for (const [id, mode] of Object.entries(TENANTS)) {
      await register(id, { mode });
      const authorization = `Bearer ${await issuer.token(id)}`;
      const headers = { authorization, 'content-type': 'application/json' };
      clients[id] = async (method, path, body?) => {
        const reply = await new Promise((resolve, reject) =>
          request(origin + path, { method, headers, agent }, resolve)
            .on('error', reject)
            .end(JSON.stringify(body)),
        );
        return { status: reply.statusCode, body: await json(reply) };
      };
    }

    await Promise.all(Object.values(clients).map((call) => replayNorthwind(call)));
    for (const [id, call] of Object.entries(clients)) {
      await t.test(`${id} has every figure`, (t) => assertNorthwind(t, call));
    }
    const { contexts } = (await admin('GET', '/admin/pool')).body;
    t.match(contexts, { max: 4, created: 4 }, 'the same four contexts served it all');
  },
);
