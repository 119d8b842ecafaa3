import fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import {
  checkout,
  deployment,
  folder,
  ORDERED,
  placeOrder,
  start,
  welcome,
  write,
} from '../cli/run.ts';
import { query, testDatabase } from '../support/postgres.ts';
import { freshClone, sh, shellEnv } from './scratch.ts';

const ONE_COPY = [
  'fastify',
  '@mikro-orm/core',
  '@mikro-orm/postgresql',
  '@mikro-orm/sql',
  'kysely',
  'typebox',
];
const { devDependencies } = JSON.parse(fs.readFileSync(join(checkout, 'package.json'), 'utf8'));
const TOOLS = ['typescript', '@types/node'].map((name) => `${name}@${devDependencies[name]}`);

const clone = freshClone(t);
await sh(
  t,
  clone,
  'git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm test',
);

const SOURCES = {
  async tarball(t) {
    fs.symlinkSync(join(checkout, 'node_modules'), join(clone, 'node_modules'));
    const packed = folder(t);
    await sh(t, clone, `npm pack --pack-destination '${packed}'`);
    return join(packed, fs.readdirSync(packed)[0]);
  },
  'git URL': async () => `git+file://${clone}`,
};

const npxDev = (t, cwd) =>
  welcome(start(t, 'npx --no leasehold dev --port 0'.split(' '), { cwd, env: shellEnv }));

for (const [name, source] of Object.entries(SOURCES)) {
  t.test(`installed from its ${name} into an empty folder`, async (t) => {
    const cwd = folder(t);
    await sh(t, cwd, `npm install --prefix . '${await source(t)}' ${TOOLS.join(' ')}`);

    await t.test('it holds built code and types, and brings one copy of each peer', async (t) => {
      const files = fs.readdirSync(join(cwd, 'node_modules/leasehold'), { recursive: true });
      t.ok(files.includes('dist/index.js') && files.includes('dist/testing/index.d.ts'));
      t.same(
        files.filter((file) => /^(src|test)\b|^dist.*(?<!\.d)\.ts$/.test(file)),
        [],
      );
      const { packages } = JSON.parse(fs.readFileSync(join(cwd, 'package-lock.json'), 'utf8'));
      for (const peer of ONE_COPY) {
        const copies = Object.keys(packages).filter((path) =>
          path.endsWith(`node_modules/${peer}`),
        );
        t.same(copies, [`node_modules/${peer}`]);
      }
      t.equal(await sh(t, cwd, `npx -c 'command -v node'`), await sh(t, cwd, 'command -v node'));
    });

    await t.test("npx leasehold dev serves an order, from the machine's own Node", async (t) => {
      t.has(await placeOrder((await npxDev(t, cwd)).api), ORDERED);
    });

    await t.test('a strict TypeScript project compiles and runs', async (t) => {
      write(cwd, {
        'app/main.mts': fs.readFileSync(join(import.meta.dirname, 'consumer.txt'), 'utf8'),
      });
      const flags = '--strict --skipLibCheck --module nodenext --target es2024 --types node';
      await sh(t, cwd, `npx --no -- tsc ${flags} app/main.mts`);
      const { env } = deployment((await testDatabase(t)).url);
      const printed = await sh(t, cwd, `'${process.execPath}' app/main.mjs`, env);
      t.same(JSON.parse(printed), { rows: [{ label: 'hello' }], products: 0 });
      fs.rmSync(join(cwd, 'app'), { recursive: true });
    });

    await t.test("adopt inspect finds MikroORM's entity generator in the package", async (t) => {
      const { url } = await testDatabase(t);
      await query(
        url,
        'create table accounts (id int primary key); create table notes (id int primary key, account_id int not null references accounts)',
      );
      const printed = await sh(t, cwd, 'npx --no leasehold adopt inspect', deployment(url).env);
      t.match(printed, /export const Note = defineEntity/);
    });

    if (name !== 'tarball') return;

    await sh(t, cwd, 'npx --no leasehold init');

    await t.test('init writes a project that compiles, serves and passes its test', async (t) => {
      await sh(t, cwd, 'npx --no tsc');
      const report = await sh(t, cwd, 'npx --no leasehold test');
      t.match(report, /pass 1\n.*fail 0/);
      t.match(report, /Using PostgreSQL \d+\S* from /);
      fs.rmSync(join(cwd, '.leasehold'), { recursive: true, force: true });
      const { api } = await npxDev(t, cwd);
      t.equal((await api('POST', '/v1/notes', { text: 'first' })).status, 201);
      t.match((await api('GET', '/v1/notes')).body, [{ text: 'first' }]);
    });

    await t.test("that project's test fails once its module leaks", async (t) => {
      const file = join(cwd, 'modules/notes.mts');
      const sound = fs.readFileSync(file, 'utf8');
      fs.writeFileSync(file, `let all;\n${sound.replace('request.em.findAll', 'all ??= $&')}`);
      await t.rejects(sh(t, cwd, 'npx --no leasehold test'), /ended with 1[^]*read what tenant/);
    });
  });
}
