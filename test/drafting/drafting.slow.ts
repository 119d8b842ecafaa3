import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { defineTenantEntity } from '../../src/index.ts';
import { checkMigrations } from '../../src/drafting/check-migrations.ts';
import { draftMigration, migrationSource } from '../../src/drafting/draft-migration.ts';
import { MODES, startApp } from '../support/app.ts';
import { sharedClusterUrl } from '../support/postgres.ts';
import { shelves, Tag } from '../support/shelves.ts';

const options = { url: await sharedClusterUrl() };
const check = (...modules) => checkMigrations(modules, options);
const draft = (module, ...others) =>
  draftMigration([...others, module], module.name, 'next', options);

t.test('written migrations agree with their entities, whatever their keys are named', async (t) => {
  t.same(await check('leasehold/commerce', shelves), []);
});

t.test('a drafted migration gives tables that serve and isolate in every mode', async (t) => {
  const Genre = defineEntity({ name: 'Genre', properties: { code: p.text().primary() } });
  const Author = defineTenantEntity({
    name: 'Author',
    properties: {
      handle: p.text().primary(),
      mood: p.enum(['calm', 'wild']).nativeEnumName('mood').nullable(),
    },
  });
  const Book = defineTenantEntity({
    name: 'Book',
    properties: {
      isbn: p.text().unique(),
      title: p.type('citext').columnType('citext'),
      state: p.enum(['draft', 'out']).default('draft'),
      facts: p.json().nullable(),
      author: () => p.manyToOne(Author).nullable().deleteRule('set null'),
      genre: () => p.manyToOne(Genre).nullable(),
      tags: () => p.manyToMany(Tag),
    },
    indexes: [
      { name: 'newest', columns: [{ name: 'state' }, { name: 'isbn', sort: 'desc' }] },
      { properties: ['facts'], type: 'gin' },
    ],
    uniques: [{ properties: ['title'], where: `state = 'out'` }],
  });
  const Shown = defineTenantEntity({
    name: 'Shown',
    view: true,
    expression: `select id, upper(isbn) as isbn from book where state in ('draft', 'out')`,
    properties: { isbn: p.text() },
  });
  const library = {
    name: 'library',
    dependsOn: ['shelves'],
    extensions: ['citext'],
    entities: [Author, Book, Shown],
    globalEntities: [Genre],
  };
  const first = await draft(library, shelves);
  t.equal(first.name, '001-next');
  t.notMatch(first.up, /public|leasehold_draft|"items"/);
  t.match(first.up, /on delete set null \("author_handle"\)/);
  t.match(first.up, /index "newest" on "book" \("tenant_id", "state", "isbn" DESC\)/);
  t.same(first.up.match(/(?<=protect\(')\w+/g).sort(), ['author', 'book', 'book_tags']);
  t.same(first.up.match(/(?<=_fk_index" on ).*(?=;)/g).sort(), [
    '"book" ("tenant_id", "author_handle")',
    '"book" ("tenant_id", "genre_code")',
    '"book_tags" ("tenant_id", "tag_id")',
  ]);
  library.migrations = [first];
  t.same(await check(shelves, library), [], 'and ends the drift');

  const { register, withTenant } = await startApp(t, { modules: [shelves, library] });
  for (const [index, mode] of ['shared', ...MODES].entries()) {
    await register(`t${index}`, { mode });
    await withTenant(`t${index}`, async ({ em }) => {
      const author = em.create(Author, { handle: 'same' });
      em.create(Book, {
        isbn: 'same',
        title: 'Dune',
        author,
        tags: [em.create(Tag, { label: 'x' })],
      });
      await em.flush();
      t.equal(await em.count(Book, { title: 'DUNE' }), 1, `${mode}: the extension is there`);
      t.match(await em.findAll(Shown), { length: 1, 0: { isbn: 'SAME' } });
      await em.nativeDelete(Author, 'same');
      t.same(await em.execute('select author_handle from book'), [{ author_handle: null }]);
    });
  }
});

const notes = (properties, ...sql) => ({
  name: 'notes',
  entities: [defineTenantEntity({ name: 'Note', tableName: 'notes', properties })],
  migrations: [
    'create table notes (tenant_id uuid, id uuid, text text not null, primary key (tenant_id, id))',
    ...sql,
  ].map((up, index) => ({ name: `00${index + 1}`, up })),
});

t.test('the check finds drift, and the draft ends it', async (t) => {
  const text = p.text();
  const cases = {
    'a new column': [notes({ text, rank: p.integer().nullable() }), /add "rank" int null/],
    'a removed column': [notes({}), /-- This loses data.\nalter table "notes" drop column "text"/],
    'another type': [
      notes({ text: p.string().length(9).nullable() }),
      /type varchar\(9\)[^]*drop not null/,
    ],
    'a unique key without the tenant': [
      notes({ text: text.unique() }, 'alter table notes add unique (text)'),
      /drop constraint "notes_text_key"[^]*unique \("tenant_id", "text"\)/,
    ],
    'a removed entity': [
      notes({ text }, 'create table old (tenant_id uuid)'),
      /drop table if exists "old"/,
    ],
  };
  for (const [name, [module, sql]] of Object.entries(cases)) {
    const next = await draft(module);
    t.match(next.up, sql, name);
    t.equal(next.name, `00${module.migrations.length + 1}-next`);
    t.same(await check({ ...module, migrations: [...module.migrations, next] }), []);
  }
  t.match(await check(cases['a new column'][0]), [{ module: 'notes', sql: /"rank"/ }]);
});

t.test('only a new foreign key gets an index, and an old one needs none', async (t) => {
  const linked = (names, ...sql) => {
    const link = () => p.manyToOne(module.entities[0]).nullable().deleteRule('cascade');
    const module = notes(
      { text: p.text(), ...Object.fromEntries(names.map((name) => [name, link])) },
      `alter table notes add old_id uuid,
         add foreign key (tenant_id, old_id) references notes on delete cascade`,
      ...sql,
    );
    return module;
  };
  t.same(await check(linked(['old'])), [], 'without an index');
  t.equal(await draft(linked(['old'], 'create index on notes (tenant_id, old_id)')), undefined);
  const mine = `create index mine on notes (old_id); comment on index mine is 'leasehold: by hand'`;
  t.equal(await draft(linked(['old'], mine)), undefined, 'with one that was made by hand');
  const { up } = await draft(linked(['old', 'new']));
  t.same(up.match(/(?<=create index \S+ on ).*/g), ['"notes" ("tenant_id", "new_id");']);
  t.same(await check(linked(['old', 'new'], up)), []);
});

t.test('a draft that only adds an enum value commits it', async (t) => {
  const mood = () => p.enum(['calm', 'wild']).nativeEnumName('mood');
  const made = `create type mood as enum ('calm'); alter table notes add mood mood not null`;
  const added = await draft(notes({ text: p.text(), mood: mood() }, made));
  t.match(migrationSource(added), /transaction: false,[^]*add value if not exists 'wild'/);
  const module = notes({ text: p.text(), mood: mood().default('wild') }, made);
  module.migrations.push(added);
  const used = await draft(module);
  t.same(Object.keys(used), ['name', 'up']);
  t.same(await check({ ...module, migrations: [...module.migrations, used] }), []);
});

t.test('what is marked as made by hand is no drift', async (t) => {
  const made = `
    create table raw (tenant_id uuid);
    create view texts as select text from notes;
    alter table notes add words int, add constraint short check (length(text) < 99);
    create index lowered on notes (tenant_id, lower(text));`;
  const marks = ['table raw', 'column notes.words', 'constraint short on notes', 'index lowered']
    .map((object) => `comment on ${object} is 'leasehold: by hand';`)
    .join('');
  t.same(await check(notes({ text: p.text() }, made + marks)), []);
});

t.test('a migration that no placement would take fails the check by name', async (t) => {
  const failing = (sql) => check(notes({ text: p.text() }, sql));
  await t.rejects(failing('create tabel x ()'), /notes\/002 failed: syntax error/);
  await t.rejects(failing('create table public.x (tenant_id uuid)'), /notes makes public\.x/);
  await t.rejects(draftMigration([shelves], 'shelfs', 'x'), /There are: shelves/);
  await t.rejects(draftMigration([shelves], 'shelves', '../x'), { code: 'VALIDATION_FAILED' });
});

t.test('the commands need nothing but the modules', async (t) => {
  const cwd = await mkdtemp(join(tmpdir(), 'leasehold-draft-'));
  t.teardown(() => rm(cwd, { recursive: true }));
  const writeModule = (migrations) =>
    writeFile(
      join(cwd, 'notes.mjs'),
      `import { p } from '${import.meta.resolve('@mikro-orm/core')}';
       import { defineTenantEntity } from '${import.meta.resolve('../../src/modules/define-tenant-entity.ts')}';
       const Note = defineTenantEntity({ name: 'Note', properties: { text: p.text().default('\`\${x}') } });
       export default { name: 'notes', entities: [Note], migrations: [${migrations}] };`,
    );
  await writeFile(join(cwd, 'package.json'), '{ "type": "module" }');
  await writeFile(
    join(cwd, 'leasehold.config.json'),
    '{ "modules": ["./notes.mjs"], "secretKeys": ["${NOT_SET}"] }',
  );
  const main = join(import.meta.dirname, '../../src/cli/main.ts');
  const run = (...args) =>
    new Promise((resolve) => {
      const argv = [
        '--conditions=leasehold-source',
        main,
        'migration',
        ...args,
        '--server-url',
        options.url,
      ];
      execFile(process.execPath, argv, { cwd }, (error, stdout, stderr) =>
        resolve({ status: error?.code ?? 0, stdout, stderr }),
      );
    });
  await writeModule('');
  t.match(await run('check'), {
    status: 1,
    stderr: /migrations of notes lack:\n\ncreate table "note"/,
  });
  t.match(await run('draft', 'notes', 'first', '--out', 'migrations'), {
    status: 0,
    stdout: /001-first\.ts/,
  });
  t.match(await readFile(join(cwd, 'migrations/001-first.ts'), 'utf8'), /protect\('note'\)/);
  await writeModule(`(await import('./migrations/001-first.ts')).default`);
  t.same(await run('check', '--json'), { status: 0, stdout: '[]\n', stderr: '' });

  const core = JSON.stringify(import.meta.resolve('@mikro-orm/core'));
  const config = join(cwd, 'other.config.ts');
  await writeFile(
    config,
    `import { EntityCaseNamingStrategy as namingStrategy } from ${core};
     export default { orm: { namingStrategy } }`,
  );
  const args = ['check', '--module', './notes.mjs', '--config'];
  t.match(await run(...args, config), { status: 1, stderr: /create table "Note"/ }, 'orm applies');
  t.match(await run(...args, 'missing.json'), { status: 0, stderr: /default options are used/ });
});
