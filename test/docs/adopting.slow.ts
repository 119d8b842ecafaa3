import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { checkout, client, deployment, listening, start, write } from '../cli/run.ts';
import { project } from '../drafting/adoption/inspected.ts';
import { schemaDump } from '../support/adoption.ts';
import { query, testDatabase } from '../support/postgres.ts';
import { readPage } from './pages.ts';

t.setTimeout(120_000);

const blocksOf = (page, wanted) =>
  readPage(`docs/${page}.md`).blocks.flatMap(({ language, code }) =>
    language === wanted ? code.join('\n') : [],
  );

t.test('the walk-through adopts a schema, serves it and undoes it', async (t) => {
  const [inspect, check, apply, print, sync, serve, undo, ...unrun] = blocksOf('adopting', 'sh');
  const [config, projects] = blocksOf('adopting', 'json');
  const [tables] = blocksOf('adopting', 'sql');
  t.same(unrun, []);
  const db = await testDatabase(t);
  await query(db.url, tables);
  const before = await schemaDump(db);
  const cwd = project(t);
  const { env, sign } = deployment(db.url);
  const node = `'${process.execPath}' --conditions=leasehold-source`;
  const shell = (script) =>
    start(
      t,
      ['sh', '-ec', script.replaceAll('npx leasehold', `${node} '${checkout}/bin/leasehold.js'`)],
      {
        cwd,
        env: { PATH: process.env.PATH, ...env },
      },
    );
  const succeeds = async (script) => {
    const { status, stdout, stderr } = await shell(script).ended;
    t.equal(status, 0, `${script} ${stderr}`);
    return stdout;
  };

  t.match(await succeeds(inspect), /Undecided.*: countries\./);
  write(cwd, { 'leasehold.config.json': config });
  t.match(await succeeds(check), /0 errors, 0 failures/, 'the module works as it was written');
  write(cwd, { 'tracker.ts': blocksOf('adopting', 'ts')[0] });
  t.match(await succeeds(check), blocksOf('adopting', 'text')[0]);
  t.match(await succeeds(apply), /new or different for 6 tables/);
  await succeeds(print);
  await query(db.url, readFileSync(join(cwd, 'isolation.sql'), 'utf8'));
  t.match(await succeeds(check), /installed and up to date/);
  t.match(await succeeds(sync), /^2 created, 0 unchanged/);

  const server = shell(serve);
  const origin = await listening(server);
  const [acme, globex] = ['acme', 'globex'].map((id) => client(origin, sign({ tenant_id: id })));
  t.same((await acme('GET', '/v1/projects')).body, JSON.parse(projects));
  t.same((await globex('POST', '/v1/projects', { name: 'Lasers' })).body, {
    id: 3,
    name: 'Lasers',
  });
  t.same((await acme('GET', '/v1/projects')).body, JSON.parse(projects));
  await succeeds('npx leasehold doctor');

  const [takeOff, alter, putBack] = blocksOf('adopted-tables', 'sh')[0].split('\n');
  t.match(await succeeds(takeOff), /public.tasks, public.projects/);
  t.equal((await acme('GET', '/v1/projects')).status, 403);
  const widen = /'(.*)'/.exec(alter)[1];
  await query(db.url, `${widen}; ${widen.replace('bigint', 'integer')}`);
  await succeeds(putBack);
  t.equal((await globex('GET', '/v1/projects')).body.length, 2);
  await server.signalGroup('SIGTERM');

  await succeeds(undo);
  t.equal(await schemaDump(db), before, { skip: !before && 'needs pg_dump' });

  await query(
    db.url,
    'create view everything as table tasks; grant select on everything to public',
  );
  t.match(await shell(check).ended, { status: 1, stdout: /^ERROR public.everything is open/ });
  for (const refused of [apply, 'npx leasehold adopt apply --sql'])
    t.match(await shell(refused).ended, { status: 1, stdout: /^$/, stderr: /nothing was changed/ });
  t.match(await shell('npx leasehold tenants add late --key 1').ended, {
    status: 1,
    stderr: /belongs to another tenant/,
  });
});
