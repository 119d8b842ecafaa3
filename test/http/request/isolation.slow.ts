import t from 'tap';
import { MODES } from '../../support/app.ts';
import { isolationSuite } from '../../support/isolation-suite.ts';
import { anonymous, startWithAuth } from '../../support/own-callers.ts';
import { shelves } from '../../support/shelves.ts';

/** What the next request's handler does with its lease. */
let job;
const run = async (request) => {
  job.outcome = (async () => job.work(request))();
  await job.outcome.catch(() => {});
  return 'done';
};
const routes = {
  name: 'routes',
  prefix: '/:tenant/api',
  routes(app) {
    app.get('/private', run);
    app.get('/page', anonymous(), run);
    app.get('/login', anonymous('always'), run);
  },
};

// The look-up uses the same context and connection as the request after it.
const authenticate = ({ headers, server }) =>
  headers['x-key'] &&
  server.leasehold.withTenant(headers['x-key'], async ({ em, tenant }) => {
    await em.execute('select from items');
    return { tenant: tenant.id, tenantUid: tenant.uid };
  });

const { call, tenants, runtime } = await startWithAuth(
  t,
  { tenantChoice: { param: 'tenant' }, authenticate },
  { modules: [shelves, routes], pool: { maxContexts: 1 }, server: { maxConnections: 1 } },
);

const KINDS = {
  guest: (id) => [`/${id}/api/page`],
  key: (id) => [`/${id}/api/private`, { 'x-key': id }],
  'key-on-page': (id) => [`/${id}/api/page`, { 'x-key': id }],
  'others-key-on-login': (id, other) => [`/${id}/api/login`, { 'x-key': other }],
};

for (const mode of MODES) {
  for (const [kind, requestFor] of Object.entries(KINDS)) {
    await t.test(`${mode} tenants stay apart for the request of a ${kind}`, async (t) => {
      const [a, b] = ['a', 'b'].map((name) => `${name}-${mode}-${kind}`);
      for (const id of [a, b]) await tenants.register({ id, mode });
      const withTenant = async (id, work) => {
        job = { work };
        const { status, body } = await call(...requestFor(id, id === a ? b : a));
        if (status !== 200) throw new Error(`The request gave ${status}: ${body.detail}`);
        return job.outcome;
      };
      await isolationSuite(t, { withTenant, runtime }, a, b);
    });
  }
}
