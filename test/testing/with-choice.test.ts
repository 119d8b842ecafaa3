import Fastify from 'fastify';
import t from 'tap';
import { createTenantChoiceReader } from '../../src/auth/tenant-choice-reader.ts';
import { withChoice } from '../../src/testing/with-choice.ts';

t.test("a test tenant's request chooses it, unless it makes a choice of its own", async (t) => {
  for (const [choice, ...ownChoices] of [
    [{ header: 'X-Tenant' }, { headers: { 'x-tenant': 'own' } }],
    [{ subdomainOf: 'a.test' }, { headers: { Host: 'own.a.test' } }, { url: 'http://own.a.test/' }],
    [{ query: 't' }, { url: '/?t=own' }, { query: { t: 'own' } }, { query: 't=own' }],
  ]) {
    const app = Fastify().get('/', async (request) => ({
      chosen: createTenantChoiceReader(choice).read(request),
      tags: request.query.tag,
    }));
    const send = async (request) =>
      (await app.inject(withChoice({ url: '/', ...request }, 'acme', choice))).json();
    for (const request of [{ url: '/?tag=1&tag=2' }, { query: 'tag=1&tag=2' }]) {
      t.same(await send(request), { chosen: 'acme', tags: ['1', '2'] });
    }
    for (const own of ownChoices) t.same(await send(own), { chosen: 'own' });
  }
});
