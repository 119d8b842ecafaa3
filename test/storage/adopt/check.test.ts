import t from 'tap';
import { checkModules } from '../../../src/modules/check-modules.ts';
import { queryOn } from '../../../src/postgres/query.ts';
import { checkAdoption } from '../../../src/storage/adopt/check-adoption.ts';
import { countStrayRows } from '../../../src/storage/adopt/count-stray-rows.ts';
import {
  otherLogin,
  startAdopted,
  TRACKER_MAP,
  trackerMap,
  trackerSql,
} from '../../support/adoption.ts';
import { connectTo, testDatabase } from '../../support/postgres.ts';

const db = await testDatabase(t);
const reports = await otherLogin(t, db);
const client = await connectTo(t, db.url);
await client.query(`${trackerSql()} set jit = off`);

/** The obstacles that a change of the schema or the map brings, as `level: problem`. */
async function obstaclesAfter(sql, adopts = TRACKER_MAP) {
  await client.query(`begin; ${sql}`);
  const { obstacles, tables, guards } = await checkAdoption(queryOn(client), adopts, 'none');
  const stray = guards.length > 0 ? await countStrayRows(queryOn(client), tables) : [];
  await client.query('rollback');
  return [...obstacles, ...stray].map(
    ({ level, problem, remedy }) => `${level}: ${problem} ${remedy}`,
  );
}
const usual = await obstaclesAfter('');

t.test('the tracker has only warnings', async (t) => {
  t.same(usual.map((line) => line.replace(/(, so| is not).*/, '')).sort(), [
    'warning: public."Reaction Log" has no index that starts with commentId',
    'warning: public.all_projects',
    'warning: public.comments has no index that starts with task_id',
    'warning: public.events has no index that starts with AccountId',
    'warning: public.projects has no index that starts with account_id',
    'warning: public.secrets',
    'warning: public.tasks has no index that starts with project_id',
    'warning: public.template_fields has no index that starts with template_id',
    'warning: public.templates has no index that starts with account_id',
  ]);
});

const definer = (name, body, returns = 'void') =>
  `create function ${name}() returns ${returns} language plpgsql security definer as $$begin ${body}; end$$;`;
const fires = (name, table) =>
  `create trigger t after insert on ${table} for each row execute function ${name}();`;
const closed = (name) => ({ [name]: 'closed' });

/** Each case has SQL, entries for the map, and what is then found. */
const CASES = {
  'a misspelt table': [
    '',
    { projcts: 'global' },
    /^error: projcts is in the map.* Did you mean projects/,
  ],
  'a misspelt column': [
    '',
    { events: { column: 'accountid' } },
    /^error: .*no column accountid. Did you mean AccountId/,
  ],
  'two keys to the parent': [
    '',
    { tasks: { parent: 'projects' } },
    /^error: .*there are 2.*\["moved_from"\] or \["project_id"\]/,
  ],
  'no key to the parent': ['', { secrets: { parent: 'projects' } }, /^error: .*there are 0/],
  'a link without a constraint': [
    'create index on secrets (id)',
    { secrets: { parent: 'projects', columns: 'id' } },
  ],
  'a link of the wrong length': [
    '',
    { secrets: { parent: 'memberships', columns: 'id' } },
    /^error: .*match neither/,
  ],
  'an entry for a partition': [
    '',
    { events_a: 'global' },
    /^error: public.events_a is a partition or a child of events/,
  ],
  'a table as a view': ['', { secrets: 'view' }, /^error: .*is a table/],
  'a column in which keys collide': [
    'create table odd (account_id real)',
    { odd: { column: 'account_id' } },
    /^error: .*two different keys of type integer could be equal/,
  ],
  'policies of its own': [
    'create policy first on tasks using (true); create policy second on tasks as restrictive using (true)',
    {},
    /^error: public.tasks has policies of its own: first; second/,
  ],
  'policies on a partition': [
    'create policy p on events_a using (true)',
    {},
    /^error: public.events_a has policies/,
  ],
  'policies on a closed table': ['create policy p on schema_migrations using (true)', {}],
  'an entry for an inheritance child': [
    'create table old () inherits (projects)',
    closed('old'),
    /^error: public.old is a partition or a child of projects/,
  ],
  'a link without a constraint to a table with children': [
    'create table old () inherits (projects)',
    { secrets: { parent: 'projects', columns: 'id' } },
    /^error: .*not unique among/,
  ],
  'a reference without a constraint': [
    'alter table tasks add template_id int, add stripe_id int',
    {},
    /^warning: public.tasks has no foreign key on template_id/,
  ],
  'a public view in a schema that requests cannot use': [
    'create schema s; create view s.v as table projects; grant select on s.v to public',
    {},
  ],
  'a public materialized view of a function': [
    `create function f() returns setof projects language sql as 'table public.projects'; create materialized view m as select * from f(); grant select on m to public`,
    closed('m'),
    /^error: public.m is open to requests/,
  ],
  'a rule on a view that PUBLIC may write': [
    'create rule r as on update to all_projects do instead delete from projects; grant update on all_projects to public',
    { all_projects: 'view' },
    /^error: public.all_projects has the rule r/,
  ],
  'a definer trigger on a view that PUBLIC may write': [
    `${definer('f', 'delete from projects', 'trigger')} create trigger t instead of delete on all_projects for each row execute function f();
     grant delete on all_projects to public`,
    { all_projects: 'view' },
    /^error: public.f\(\)/,
  ],
  'a definer function that only a listed view can name': [
    `create schema s; ${definer('s.f', 'return (select count(*) from tasks)', 'int')} create view v as select s.f()`,
    { v: 'view' },
    /^error: s.f\(\)/,
  ],
  'a definer function on a view of a listed view': [
    `create view v as table "Open Tasks"; ${definer('f', 'perform from v')}`,
    closed('v'),
    /^error: public.f\(\)/,
  ],
  'another login that reads a view of a listed view': [
    `create view v as table "Open Tasks"; grant select on v to ${reports.name}`,
    closed('v'),
    new RegExp(`^failure: .*fail for ${reports.name}`),
  ],
  'a rule': [
    'create rule r as on insert to tasks do also delete from projects',
    {},
    /^error: public.tasks has the rule r/,
  ],
  'a public view': [
    'grant select on all_projects to public',
    {},
    /^error: public.all_projects is open to requests.*list it as 'view'/,
  ],
  'a public column of a view in another schema': [
    'create schema s; grant usage on schema s to public; create view s.v as table all_projects; grant select (name) on s.v to public',
    {},
    /^error: s.v is open to requests, and shows the rows of projects/,
  ],
  'a public view of global rows': [
    'create view v as table countries; grant select on v to public',
    closed('v'),
  ],
  'a public view of a listed view': [
    'alter view "Open Tasks" set (security_invoker); create view v as table "Open Tasks"; grant select on v to public',
    closed('v'),
  ],
  'a public materialized view': [
    'create materialized view m as table "Open Tasks"; grant select on m to public',
    closed('m'),
    /^error: public.m is open to requests/,
  ],
  'a materialized view as a view': [
    'create materialized view m as table projects',
    { m: 'view' },
    /^error: .*no policy can guard/,
  ],
  "a global view of tenants' rows": [
    '',
    { all_projects: 'global' },
    /^error: .*shows every tenant's rows of projects/,
  ],
  'a listed view of a closed table': [
    'create view v as table secrets',
    { v: 'view' },
    /^failure: public.v reads secrets/,
  ],
  'a definer function': [
    definer('f', 'perform from tasks'),
    {},
    /^error: public.f\(\) is SECURITY DEFINER.*may use tasks/,
  ],
  'a definer function that calls another': [
    `create function g() returns bigint return (select count(*) from all_projects); ${definer('f', 'perform g()')}`,
    {},
    /^error: public.f\(\).*all_projects/,
  ],
  'a definer function with dynamic SQL': [
    definer('f', `execute 'select'`),
    {},
    /^error: public.f\(\)/,
  ],
  'a definer function on a closed table': [
    definer('f', 'perform from secrets'),
    {},
    /^error: public.f\(\)/,
  ],
  'a definer function on a global table': [definer('f', 'perform from countries'), {}],
  'a definer function that PUBLIC may not call': [
    `${definer('f', 'perform from tasks')} revoke execute on function f from public`,
    {},
  ],
  'a definer function that is vouched for': [
    `${definer('f', 'perform from tasks')} comment on function f is 'Counts. leasehold: keeps to its tenant'`,
    {},
  ],
  'a definer trigger': [
    `${definer('f', 'delete from projects', 'trigger')} ${fires('f', 'tasks')} revoke execute on function f from public`,
    {},
    /^error: public.f\(\)/,
  ],
  'a definer trigger that logs to a closed table': [
    definer('f', 'insert into secrets values (1)', 'trigger') + fires('f', 'tasks'),
    {},
  ],
  'a plain trigger that logs to a closed table': [
    definer('f', 'insert into secrets values (1)', 'trigger').replace('definer', 'invoker') +
      fires('f', 'tasks'),
    {},
    /^warning: public.f\(\) runs when a request writes.*secrets/,
  ],
  'a default that requests may not call': [
    `create function f() returns text return 'x'; revoke execute on function f from public; alter table tasks alter name set default f()`,
    {},
    /^failure: public.f\(\) is called by a default/,
  ],
  "a global table that points at tenants' rows": [
    'create table g (p int references projects)',
    { g: 'global' },
    /^warning: public.g .*points at projects/,
  ],
  'an index that the policy defeats': [
    'create index by_name on projects (lower(name))',
    {},
    /^warning: The index by_name.*"search"/,
  ],
  'a unique key that spans tenants': [
    'alter table projects add constraint one_name unique (name)',
    {},
    /^warning: The unique key one_name .*spans tenants/,
  ],
  'unique keys of one tenant': [
    'alter table projects add unique (name, account_id); alter table tasks add unique (name, project_id)',
    {},
  ],
  'another login': [
    `grant select on tasks to ${reports.name}`,
    {},
    new RegExp(`^warning: The login ${reports.name} .*COPY FROM and pg_dump`),
  ],
  'another login that reads only a view': [
    `grant select on "Open Tasks" to ${reports.name}`,
    {},
    new RegExp(`^failure: .*fail for ${reports.name}`),
  ],
  'rows of a tenant that is gone': [
    'insert into events ("AccountId") values (8), (9)',
    {},
    /^warning: public.events has 2 rows that no tenant owns/,
  ],
  'rows without a key': [
    '',
    { templates: { column: 'account_id' } },
    /^warning: public.templates has 1 row that no tenant owns.*nulls: 'shared'/,
    /^warning: public.template_fields has 1 row that no tenant owns/,
  ],
  "a pointer at another tenant's row": [
    'update tasks set blocked_by = 2',
    {},
    /^failure: public.tasks has 1 row pointing by tasks_blocked_by_fkey/,
  ],
  'a pointer from a partition': [
    'update events set task_id = 1',
    {},
    /^failure: public.events has 1 row pointing/,
  ],
  'a pointer at a stranger': [
    'update tasks set assignee_id = 4',
    {},
    /^warning: public.tasks has 2 rows pointing by tasks_assignee_id_fkey.*former members/,
  ],
};

for (const [name, [sql, entries, ...expected]] of Object.entries(CASES)) {
  t.test(name, async (t) => {
    const found = (await obstaclesAfter(sql, trackerMap(entries))).filter(
      (line) => !usual.includes(line),
    );
    t.equal(found.length, expected.length, found.join('\n'));
    for (const pattern of expected)
      t.match(
        found.find((line) => pattern.test(line)),
        pattern,
      );
  });
}

t.test('a table of another owner, and a login that policies cannot bind', async (t) => {
  const { db, check, apply, runtime } = await startAdopted(t, { keys: { a: '1' }, applied: false });
  await db.sql('alter table comments owner to current_user');
  await t.rejects(apply(), {
    code: 'CONFLICT',
    message: /nothing was changed:\n {2}public.comments belongs to/,
  });
  t.same(await db.sql(`select from pg_policy where polname = 'leasehold_others'`), []);
  await db.sql(
    `alter table comments owner to ${db.owner}; alter role ${runtime.addresses.commonLogin} bypassrls`,
  );
  t.match((await check())[0], { level: 'error', problem: /is exempt from policies/ });
});

t.test('mistakes in the map stop start-up', async (t) => {
  const tenants = { table: 'accounts', key: 'id' };
  const column = { column: 'account_id' };
  const long = Object.fromEntries(
    Array.from({ length: 17 }, (_, n) => [`t${n}`, n ? { parent: `t${n - 1}` } : column]),
  );
  for (const [module, expected] of [
    [{ adopts: { tables: {} } }, /in adopts, tenants must be/],
    [{ adopts: { tenants, tables: {}, shema: 'x' } }, /Did you mean schema/],
    [{ adopts: { tenants: { table: 'a' }, tables: {} } }, /in adopts.tenants, key must be text/],
    [{ adopts: { tenants, tables: { a: 'globl' } } }, /adopts.tables.a must be 'global'/],
    [
      { adopts: { tenants, tables: { a: { ...column, parent: 'b' } } } },
      /one of column, parent and through/,
    ],
    [{ adopts: { tenants, tables: { a: { ...column, null: 'shared' } } } }, /Did you mean nulls/],
    [
      { adopts: { tenants, tables: { a: { ...column, write: true } } } },
      /the key "write" is unknown/,
    ],
    [
      { adopts: { tenants, tables: { a: { parent: 'b' }, b: 'global' } } },
      /a depends on b, which needs/,
    ],
    [{ adopts: { tenants, tables: { a: { parent: 'constructor' } } } }, /depends on constructor/],
    [
      { adopts: { tenants, tables: { a: { parent: 'b' }, b: { through: 'a' } } } },
      /cycle.*a → b → a/,
    ],
    [{ adopts: { tenants, tables: long } }, /t16 is more than 16 tables away/],
    [{ adopts: { tenants, tables: { accounts: 'global' } } }, /accounts is the tenants table/],
    [{ adopts: { tenants, tables: {}, search: ['a'] } }, /search names a/],
    [{ adopts: { tenants, tables: {}, schema: 'leasehold_shared' } }, /schema of Leasehold/],
    [
      { adopts: TRACKER_MAP, migrations: [{ name: 'a', up: 'select' }] },
      /migrations cannot go with adopts/,
    ],
    [{ adopts: TRACKER_MAP, managed: true }, /managed: true cannot go with adopts/],
  ])
    t.throws(() => checkModules([{ name: 'm', ...module }]), {
      code: 'CONFIG_INVALID',
      message: expected,
    });
  t.throws(
    () => checkModules(['a', 'b'].map((name) => ({ name, adopts: TRACKER_MAP }))),
    /Only one module/,
  );
  await t.rejects(
    startAdopted(t, { sql: '', adopts: { ...TRACKER_MAP, server: 'far' } }),
    /adopts.server is "far"/,
  );
});
