import { sql } from 'kysely';
import t from 'tap';
import { besideMikroOrm, ids, outcome } from './beside-mikro-orm.ts';

const { agree, lease, withTenant, register } = await besideMikroOrm(t, { modes: ['schema'] });
const insert = (id) => `insert into docs (id) values (${id})`;

const WAYS = {
  'em.execute': (em, text) => em.execute(text),
  'one row': (em, text) => em.execute(text, [], 'get'),
  'a count of rows': (em, text) => em.execute(text, [], 'run'),
  'the connection': (em, text) => em.getConnection().execute(text),
  executeDump: (em, text) => em.getConnection().executeDump(text),
  Kysely: (em, text) => sql.raw(text).execute(em.getKysely()),
  'a transaction': (em, text) => em.transactional((em) => em.execute(text)),
};

const SCRIPTS = [
  `${insert(1)}; ${insert(2)} returning id;`,
  'select 1 as a; select 2 as b',
  `${insert(1)}; ${insert(2)}; ${insert(1)}`,
  `${insert(1)}; selct`,
  `select ';' as one; -- ; select 2`,
  ';; select 1 as one ;;',
  '/* nothing */;',
  `do $$ begin ${insert(1)}; ${insert(2)}; end $$; ${insert(3)}`,
  `${insert(1)}; do $$ begin commit; end $$; ${insert(2)}`,
  `create temp table t (n int); insert into t values (4); insert into docs (id) table t; drop table t`,
  `set local app.n = 5; ${insert(`current_setting('app.n')::int`)}`,
];

for (const [name, run] of Object.entries(WAYS)) {
  for (const text of SCRIPTS) await agree(`${name}: ${text}`, (em) => run(em, text));

  await t.test(`${name}: each statement is checked before any runs`, (t) =>
    lease(async ({ em }) => {
      await em.execute('delete from docs');
      for (const refused of [
        'commit',
        'END',
        'rollback',
        'begin',
        'discard all',
        'deallocate all',
      ]) {
        for (const text of [`${insert(1)}; ${refused}`, `select 1;${refused}; ${insert(1)}`])
          await t.rejects(run(em, text), { code: 'TRANSACTION_INVALID' }, text);
      }
      t.same(await ids(em), []);
    }),
  );
}

await agree('values are put into each statement, and stay values', (em) =>
  em.execute('insert into docs (id, owner) values (?, ?); select ?', [1, `'; commit; --`, 'x']),
);
await agree('a script of reads with values', (em) => em.execute('select ?; select ?', ['a', 'b']));
await agree("Kysely's parameters allow only one statement", (em) =>
  outcome(sql`select ${1}::int; select 2`.execute(em.getKysely())),
);
await agree('so does a stream', (em) =>
  Array.fromAsync(em.getConnection().stream(`select 1; ${insert(1)}`)).catch(({ code }) => code),
);

await t.test('statements that the lexer takes for one are refused by PostgreSQL', (t) =>
  lease(async ({ em }) => {
    const text = `select begin atomic from (select 1 as begin) t; commit; ${insert(1)}`;
    for (const run of Object.values(WAYS))
      await t.rejects(run(em, text), /cannot insert multiple commands/);
    t.same(await ids(em), []);
  }),
);

await t.test('every statement of a script is bound to the tenant, and scrubbed', async (t) => {
  await register('other');
  await withTenant('other', ({ em }) => em.execute(insert(1)));
  await lease(({ em }) => em.execute(`select 1; delete from docs; set app.kept = 'over'`));
  await withTenant('other', async ({ em, emFor }) => {
    t.same(await ids(em), [1]);
    t.notOk((await em.execute(`select current_setting('app.kept', true) as v`, [], 'get')).v);
    await t.rejects(emFor('read-only').execute('select 1; delete from docs'), {
      code: 'READ_ONLY',
    });
  });
});
