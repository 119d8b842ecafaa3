import t from 'tap';
import { isMissingDatabase } from '../../src/postgres/database-errors.ts';
import { keepsSession } from '../../src/postgres/detect-proxy.ts';
import { MODES, startApp } from '../support/app.ts';
import { isolationSuite } from '../support/isolation-suite.ts';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.ts';
import { connectTo, query, testDatabase, withParts } from '../support/postgres.ts';
import { startSessions } from '../support/sessions.ts';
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

t.test('postgres/ by itself, through PgBouncer', { skip }, async (t) => {
  const db = await testDatabase(t);
  const bouncer = await startPgBouncer(t, { url: db.url });
  const urlOf = (name) => withParts(bouncer.url, { pathname: `${db.owner}_${name}` });

  await t.test(
    'the client of a LATIN1 database stays on UTF-8 after a scrub or a reset',
    async (t) => {
      await db.sql(
        `create database ${db.owner}_latin owner ${db.owner} template template0 encoding LATIN1 locale 'C'`,
      );
      const { open, withOwner } = startSessions(t, urlOf('latin'));
      const text = `select length('café')`;
      for (let n = 0; n < 2; n++) t.same(await open().run(text), [{ length: 4 }]);
      for (let n = 0; n < 2; n++)
        t.same((await withOwner((owner) => owner.query(text))).rows, [{ length: 4 }]);
    },
  );

  await t.test('a missing database is recognised', async (t) => {
    t.ok(isMissingDatabase(await query(urlOf('absent'), 'select').catch((error) => error)));
  });

  await t.test('the session probe sends no LISTEN into the pool', async (t) => {
    const client = await connectTo(t, bouncer.url);
    const queries = t.capture(client, 'query', client.query);
    t.equal(await keepsSession(client, () => connectTo(t, bouncer.url), 60_000), false);
    t.notMatch(queries.args().join(), /listen/);
  });
});
