import * as fc from 'fast-check';
import t from 'tap';
import { Transfer } from '../../../src/storage/copy/transfer.ts';
import { startApp } from '../../support/app.ts';
import { ahead, awkward, FILLING, move, rowsIn, rowsOf, run } from './awkward.ts';

const app = await startApp(t, { modules: [awkward] });
const transfer = Transfer.prototype;

const STATEMENTS = [
  (a, b) => `insert into teams (id, code, name) values (${a}, 'c${b}', 'Team ${b}')`,
  (a, b) => `update teams set code = 'c${b}' where id = ${a}`,
  (a, b) => `update teams set name = 'team ${b}' where id = ${a}`,
  (a, b) => `update teams set captain = ${b} where id = ${a}`,
  (a, b) => `update teams set id = ${b} where id = ${a}`,
  (a) => `delete from teams where id = ${a}`,
  (a, b) => `insert into players (id, team, mentor) values (${a}, ${b}, ${a})`,
  (a, b) => `update players set team = ${b}, goals = goals + 1 where id = ${a}`,
  (a, b) => `update players set mentor = ${b} where id = ${a}`,
  (a) => `delete from players where id = ${a}`,
  (a, b) => `insert into kits (id, code) values (${a}, 'c${b}')`,
  (a) => `update events set year = 4041 - year where id = ${a}`,
  (a) => `delete from journal where ctid in (select ctid from journal limit ${a % 3})`,
];

/** Set these variables for another or a longer search. */
const SEED = Number(process.env.CHANGES_SEED ?? 1);
const ROUNDS = Number(process.env.CHANGES_ROUNDS ?? 15);

t.test('any series of changes ends in the same rows', async (t) => {
  await app.register('acme');
  await run(app, 'acme', ...FILLING);
  const { key, placements } = await app.runtime.registry.tenants.byName('acme');
  const number = fc.integer({ min: 1, max: 9 });
  const step = fc.tuple(fc.constantFrom(...STATEMENTS), number, number);
  const rounds = await fc.sample(fc.array(step, { minLength: 40, maxLength: 40 }), {
    seed: SEED,
    numRuns: ROUNDS,
  });
  const { verify } = transfer;
  t.teardown(() => void (transfer.verify = verify));
  let expected;
  transfer.verify = async function () {
    for (const round of rounds) {
      const tried = round.map(
        ([sql, a, b]) =>
          `begin ${sql(a, b)}; exception when integrity_constraint_violation then end;`,
      );
      await run(app, 'acme', `do $$ begin ${tried.join(' ')} end $$`);
      await verify.call(this);
    }
    transfer.verify = verify;
    expected = await rowsIn(app.db, placements.main, key);
    return 0;
  };
  await move(app, 'acme', { mode: 'schema' });
  t.strictSame(await rowsOf(app, 'acme'), expected);
});

t.test('the last changes read no more of a large tenant than the rows they touch', async (t) => {
  await app.register('large', { mode: 'schema' });
  await run(
    app,
    'large',
    `insert into teams (id, code) select n, 'c' || n from generate_series(1, 3) n`,
    'insert into players (id, team) select n, 1 from generate_series(1, 10000) n',
  );
  const READ = `select sum(seq_tup_read + coalesce(idx_tup_fetch, 0))::int as n
    from pg_stat_xact_user_tables where schemaname = 'leasehold_shared'`;
  const { apply } = transfer;
  t.teardown(() => void (transfer.apply = apply));
  let read;
  ahead(t, transfer, 'checkUnaltered', async () => {
    await run(
      app,
      'large',
      `update teams set name = 'Hot' where id = 1`,
      'update players set goals = 1 where id < 9',
    );
    transfer.apply = async function () {
      transfer.apply = apply;
      const { client } = this.target;
      const { query } = client;
      const count = async () => (await query.call(client, READ)).rows[0].n;
      const before = await count();
      client.query = async (sql) => {
        if (sql === 'commit') {
          read = (await count()) - before;
          client.query = query;
        }
        return query.call(client, sql);
      };
      return apply.call(this);
    };
  });
  await move(app, 'large', { mode: 'shared' });
  t.ok(read > 0 && read < 500, `${read} rows were read`);
});

t.test('a pause that runs long is given up, and what is written then is kept', async (t) => {
  const hasty = await startApp(t, { like: app, pool: { acquireTimeoutMs: 1000 } });
  await app.register('hasty');
  await run(app, 'hasty', ...FILLING);
  // This write can only begin once the pause has ended, and holds the last round up until then.
  ahead(t, transfer, 'backlog', () =>
    ahead(t, transfer, 'apply', () => run(app, 'hasty', 'delete from kits')),
  );
  await move(hasty, 'hasty', { mode: 'schema' });
  t.same(await run(app, 'hasty', 'select from kits'), []);
});
