import t from 'tap';
import { eventually, MODES } from '../support/app.ts';
import { createDeployment } from './support/deployment.ts';
import { currentProject, releasedProject } from './support/project.ts';
import { needsHistory, RELEASES } from './support/releases.ts';

/** Its route gives the people that it finds, and whether PostgreSQL could use the index for that. */
const moduleWith = (later) => `
  const search = "select email from people where lower(email) = 'ann@example.com'";
  export default {
    name: 'people',
    migrations: [
      { name: '001', up: \`create table people (tenant_id uuid, email text); create index on people (lower(email))\` },
      ${later}
    ],
    seed: ({ em }) => em.execute("insert into people (email) values ('Ann@example.com')"),
    routes(app) {
      app.get('/search', ({ em }) => em.transactional(async (em) => {
        await em.execute('set local enable_seqscan = off');
        const plan = JSON.stringify(await em.execute('explain ' + search));
        return { found: (await em.execute(search)).length, indexed: /Index Cond: .*lower/.test(plan) };
      }));
    },
  };`;
const ALLOW = `{ name: '002', up: "call leasehold_catalog.allow_search('people')" }`;
const WAIT_MS = 60_000;

const [release] = RELEASES;

await t.test('search views wait for the last instance of 0.1.0', needsHistory(), async (t) => {
  const deployment = await createDeployment(t);
  const projects = { old: await releasedProject(t, release), new: currentProject(t, release) };
  for (const [age, project] of Object.entries(projects)) {
    project.write('people.ts', moduleWith(age === 'new' ? ALLOW : ''));
    deployment.configure(project, { modules: ['./people.ts'] });
  }
  const searches = (server) =>
    Promise.all(
      MODES.map((id) =>
        server
          .as(id)('GET', '/v1/search')
          .catch(({ code }) => code),
      ),
    );
  const all = (indexed) => MODES.map(() => ({ found: 1, indexed }));
  const reaches = (server, indexed) =>
    eventually(
      async () => JSON.stringify(await searches(server)) === JSON.stringify(all(indexed)),
      WAIT_MS,
    );

  let old = await deployment.serve(projects.old);
  for (const mode of MODES) await old.admin('POST', '/admin/tenants', { id: mode, mode });
  t.same(await searches(old), all(false));

  await projects.new.run('migrate');
  let current = await deployment.serve(projects.new);
  t.same(await searches(old), all(false), 'the old instance serves after the migration');
  t.same(await searches(current), all(false), 'and so does the new one');
  const { notes } = await projects.new.run('doctor', '--json');
  t.match(
    notes.find(({ problem }) => /people_lower_idx/.test(problem)),
    { remedy: 'Stop the instances of release 0.1.0' },
  );

  await old.stop();
  await t.resolves(reaches(current, true), 'the views are made once the old instance has gone');

  old = await deployment.serve(projects.old);
  await t.resolves(reaches(old, false), 'and taken away when one comes back');
  t.same(await searches(current), all(false));

  await Promise.all([old.stop(), current.stop()]);
  await projects.new.run('migrate');
  const views = await deployment.db.sql(
    `select from pg_views where schemaname = 'leasehold_search'`,
  );
  t.equal(views.length, 2, 'migrate makes them without any instance');

  old = await deployment.serve(projects.old);
  t.same(
    await searches(old),
    MODES.map(() => 'TENANT_UNAVAILABLE'),
  );
  await projects.new.run('migrate');
  await t.resolves(reaches(old, false), 'and takes them away for a rollback');

  await old.stop();
  current = await deployment.serve(projects.new);
  await t.resolves(reaches(current, true));
  t.same((await projects.new.run('doctor', '--json')).findings, []);
});
