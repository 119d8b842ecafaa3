import t from 'tap';
import { MODES, startApp } from '../support/app.ts';
import { isolationSuite } from '../support/isolation-suite.ts';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.ts';
import { testDatabase, withParts } from '../support/postgres.ts';
import { shelves } from '../support/shelves.ts';

const skip = !hasPgBouncer && 'PgBouncer is not installed';

t.test('through PgBouncer in transaction mode, with one server connection', { skip }, async (t) => {
  const db = await testDatabase(t);
  const login = { username: `leasehold_${db.owner}`, password: 'given' };
  await db.sql(`create role ${login.username} login password 'given' admin ${db.owner}`);
  const bouncer = await startPgBouncer(t, { url: db.url, users: { [login.username]: 'given' } });
  const leasehold = await startApp(t, {
    db,
    modules: [shelves],
    pool: { maxContexts: 1 },
    // Each lease may have another client connection, while all share the server's.
    connections: { maxLifetimeMs: 1000 },
    server: {
      requestUrl: withParts(bouncer.url, login),
      preparedStatements: false,
      maxConnections: 2,
    },
  });
  for (const mode of MODES) {
    await t.test(`${mode} tenants stay apart`, async (t) => {
      await leasehold.register(`a-${mode}`, { mode });
      await leasehold.register(`b-${mode}`, { mode });
      await isolationSuite(t, leasehold, `a-${mode}`, `b-${mode}`);
    });
  }
  t.match(bouncer.log(), login.username, 'requests went through it');
});
