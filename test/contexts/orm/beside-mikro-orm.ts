import { defineEntity, p } from '@mikro-orm/core';
import { MikroORM } from '@mikro-orm/postgresql';
import { startApp } from '../../support/app.ts';
import { query, testDatabase } from '../../support/postgres.ts';

export const Doc = defineEntity({
  name: 'Doc',
  tableName: 'docs',
  properties: { id: p.integer().primary().autoincrement(false), owner: p.text().default('ann') },
  filters: { mine: { cond: ({ who }) => ({ owner: who }), rls: { setting: 'app.who' } } },
});

/** With `app.who` set, a policy shows only that owner's rows. */
const tables = (tenantColumn, key) => `
  create table docs (${tenantColumn} id int, owner text not null default 'ann', primary key (${key}));
  create policy own on docs as restrictive
    using (owner = coalesce(nullif(current_setting('app.who', true), ''), owner));
  create function doubled(n int) returns int language sql return 2 * n;
  create procedure halve(inout n int) language sql as 'select n / 2'`;

export const docs = {
  name: 'docs',
  entities: [Doc],
  migrations: [{ name: '001', up: tables('tenant_id uuid,', 'tenant_id, id') }],
};

export const ids = async (em) =>
  (await em.execute('select id from docs order by id')).map(({ id }) => id);

/** What a caller can tell about an outcome. An error's class is left to `errorClass`. */
export const outcome = (promise) =>
  promise.then(
    (value) => ({ value }),
    (error) => ({ error: error.message }),
  );

/**
 * Starts Leasehold with a tenant in each mode, and a plain MikroORM with the same table and options.
 * `agree(name, program)` runs `program(em, lines)` on each, and compares what it gives or throws,
 * the transaction events, the logged lines and the rows that are stored afterwards. With a third
 * argument, the program must also give that value. Without one, the same error on both sides passes.
 */
export async function besideMikroOrm(t, { modes = ['shared'], options = {}, ...config } = {}) {
  let lines = [];
  let events = [];
  const subscriber = Object.fromEntries(
    ['before', 'after'].flatMap((when) =>
      ['Start', 'Commit', 'Rollback'].map((what) => [
        `${when}Transaction${what}`,
        ({ transaction }) => void events.push(`${when}${what} ${!!transaction}`),
      ]),
    ),
  );
  const orm = {
    debug: ['query', 'query-params'],
    colors: false,
    logger: (line) => lines.push(line.replace(/took \d+ ms/, 'took')),
    subscribers: [subscriber],
    ...options,
  };
  const app = await startApp(t, { modules: [docs], orm, ...config });
  for (const mode of modes) await app.register(mode, { mode });

  const { url } = await testDatabase(t);
  await query(
    url,
    `${tables('', 'id')}; create policy everyone on docs using (true);
     alter table docs enable row level security, force row level security`,
  );
  const plain = await MikroORM.init({ ...orm, entities: [Doc], clientUrl: url });
  t.teardown(() => plain.close(true));

  async function observe(lend, program) {
    await lend((em) => em.execute('delete from docs'));
    [lines, events] = [[], []];
    const result = await lend((em) => program(em, lines)).then(
      (value) => ({ value }),
      (error) => ({ error: error.message, type: error.name.replace('Leasehold', '') }),
    );
    // A lease's statements on entities also name the tenant, so only their verbs are compared.
    const logged = lines.map((line) =>
      line.replace(/(select|insert|update|delete) .*"docs".*/, '$1'),
    );
    const seen = { ...result, logged, events: [...events] };
    return { ...seen, stored: await lend(ids) };
  }

  const agree = (name, program, value?) =>
    t.test(name, async (t) => {
      const expected = await observe((work) => work(plain.em.fork({ useContext: true })), program);
      if (value) t.strictSame(expected.value ?? expected.error, value, 'on MikroORM');
      for (const mode of modes) {
        const lend = (work) => app.withTenant(mode, ({ em }) => work(em));
        t.strictSame(await observe(lend, program), expected, mode);
      }
      if (process.env.SHOW) t.comment(JSON.stringify(expected));
    });
  return { ...app, agree, lease: (work) => app.withTenant(modes[0], work) };
}
