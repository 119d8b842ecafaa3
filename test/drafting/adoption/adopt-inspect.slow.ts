import fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { checkout, deployment, leasehold, start } from '../../cli/run.ts';
import { databaseWith, load, project } from './inspected.ts';
import { DJANGO, ODD, PRISMA, RAILS, TYPES } from './schemas.ts';

async function commandOn(t, sql) {
  const db = await databaseWith(t, sql);
  const cwd = project(t, { 'leasehold.config.json': { modules: ['./modules/app.ts'] } });
  const { env } = deployment(db.url);
  const run = (...args) => leasehold(t, cwd, ['adopt', 'inspect', ...args], env).ended;
  return { db, cwd, run };
}

t.test('the command prints or writes the module, and changes nothing else', async (t) => {
  const { db, cwd, run } = await commandOn(t, RAILS);
  const objects = () => db.sql('select oid from pg_class union all select oid from pg_namespace');
  const before = await objects();
  const { source, summary } = await db.inspect();
  const read = (file) => fs.readFileSync(join(cwd, file), 'utf8');

  t.has(await run(), { status: 0, stdout: source, stderr: '' });
  const written = await run('--out', 'modules/app.ts');
  t.match(written.stdout, /Decided 10 tables: 4 by a tenant column, 3 by a parent, 1 through/);
  t.match(written.stdout, /Undecided.*: countries; [^]*leasehold adopt check\n$/);
  t.equal(read('modules/app.ts'), source);

  fs.writeFileSync(join(cwd, 'modules/app.ts'), 'not a module');
  t.match(await run('--out', 'modules/app.ts'), { status: 1, stderr: /exists already/ });
  t.equal(read('modules/app.ts'), 'not a module');

  t.strictSame(JSON.parse((await run('--json', '--out', 'app.mjs')).stdout), summary);
  t.equal((await import(join(cwd, 'app.mjs'))).default.name, 'app');
  t.match(await run('--out', 'app.json'), { status: 2, stderr: /ends in .ts, .mts, .js or .mjs/ });
  t.match(await run('--schema', 'nowhere'), { status: 1, stderr: /has no schema nowhere/ });
  t.strictSame(await objects(), before);
});

t.test('the modules pass tsc --strict, and inserts need no tenant column', async (t) => {
  const files = {
    'use.ts': `
      import type { EntityManager } from '@mikro-orm/postgresql';
      import * as prisma from './prisma.ts';
      import * as rails from './rails.ts';
      import * as types from './types.ts';
      export async function use(em: EntityManager): Promise<string> {
        em.create(rails.Project, { name: 'Roof' });
        em.create(prisma.Project, { id: 'a' });
        em.create(prisma.Membership, { user: 'u', role: 'OWNER' });
        em.create(types.Sample, {});
        // @ts-expect-error The name is required.
        em.create(rails.Project, {});
        const task = await em.findOneOrFail(rails.Task, { title: 'a' }, { populate: ['project'] });
        return task.project.name;
      }`,
  };
  const cycle = `create table teams (id int primary key, lead_id int not null);
    create table users (id int primary key, team_id int not null references teams);
    alter table teams add foreign key (lead_id) references users`;
  const schemas = { rails: RAILS, prisma: PRISMA, django: DJANGO, odd: ODD, types: TYPES, cycle };
  for (const [name, sql] of Object.entries(schemas))
    files[`${name}.ts`] = (await (await databaseWith(t, sql)).inspect()).source;
  const flags = `--strict --noEmit --skipLibCheck --module nodenext --target es2024 --types node
    --erasableSyntaxOnly --allowImportingTsExtensions --customConditions leasehold-source`;
  const tsc = [process.execPath, join(checkout, 'node_modules/typescript/bin/tsc')];
  const command = [...tsc, ...flags.split(/\s+/), ...Object.keys(files)];
  t.has(await start(t, command, { cwd: project(t, files) }).ended, { status: 0, stdout: '' });
});

t.test('a schema of 300 tables is inspected', async (t) => {
  const columns = Array.from({ length: 12 }, (_, n) => `field_${n} text`).join(', ');
  const tables = Array.from({ length: 299 }, (_, n) => {
    const owner = n % 3 === 0 ? 'account_id bigint references accounts' : '';
    const parent = `parent_id bigint not null references items_${n - 1}`;
    return `create table items_${n} (id bigserial primary key, ${owner || parent}, ${columns})`;
  });
  const { run } = await commandOn(
    t,
    `create table accounts (id bigserial primary key); ${tables.join(';')}`,
  );
  const started = performance.now();
  const { stdout } = await run();
  t.comment(`The command took ${Math.round(performance.now() - started)} ms.`);
  const { entities, adopts } = (await load(t, stdout)).default;
  t.strictSame([entities.length, Object.keys(adopts.tables).length], [300, 299]);
});
