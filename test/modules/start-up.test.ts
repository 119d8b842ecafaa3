import { mkdirSync, writeFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { defineTenantEntity } from '../../src/index.ts';
import { checkModules } from '../../src/modules/check-modules.ts';
import { loadModules } from '../../src/modules/load-modules.ts';
import { ModuleSet } from '../../src/modules/module-set.ts';

async function folderWith(t, files) {
  const root = await mkdtemp(join(tmpdir(), 'leasehold-modules-'));
  t.teardown(() => rm(root, { recursive: true }));
  for (const [name, text] of Object.entries({ 'package.json': '{"type":"module"}', ...files })) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), text);
  }
  return root;
}

const exporting = (name) => `export default { name: '${name}' }`;
const namesIn = async (entries, root) => (await loadModules(entries, root)).map((m) => m.name);

t.test('modules load from files, packages and folders', async (t) => {
  const onlyImport = (name) =>
    JSON.stringify({ name, type: 'module', exports: { import: './m.js' } });
  const root = await folderWith(t, {
    'two.js': `export default [{ name: 'one' }, { name: 'two' }]`,
    'node_modules/esm-only/package.json': onlyImport('esm-only'),
    'node_modules/esm-only/m.js': exporting('esm'),
    'node_modules/@old/style/package.json': '{ "main": "lib.js" }',
    'node_modules/@old/style/lib.js': `module.exports = { name: 'commonjs' }`,
    'plug ins#/b.ts': `const name: string = 'b'; export default { name }`,
    'plug ins#/a.js': exporting('a'),
    'plug ins#/c/index.js': exporting('c'),
    'plug ins#/c/entities.js': 'throw new Error()',
    'plug ins#/d/package.json': onlyImport('d'),
    'plug ins#/d/m.js': exporting('d'),
    'plug ins#/_shared.js': 'throw new Error()',
    'plug ins#/a.test.js': 'throw new Error()',
    'plug ins#/a.d.ts': '',
    'plug ins#/README.md': '',
    'empty/README.md': '',
    'broken/helper.js': 'export const x = 1',
  });
  const entries = ['./two.js', 'esm-only', '@old/style', './plug ins#', { name: 'object' }];
  t.same(await namesIn(entries, root), 'one two esm commonjs a b c d object'.split(' '));
  t.same(
    await namesIn([join(root, 'plug ins#/c')], '/'),
    ['c'],
    'an index makes a folder one module',
  );
  await t.rejects(
    namesIn(['./empty'], root),
    /\.\/empty cannot be loaded: the folder holds no module/,
  );
  await t.rejects(
    namesIn(['./broken'], root),
    /helper\.js cannot be loaded: it has no default export/,
  );
  await t.rejects(namesIn(['./gone.js'], root), /gone\.js cannot be loaded: there is no such file/);
  await t.rejects(namesIn(['not-installed'], root), /not-installed cannot be loaded: Cannot find/);
});

const start = (...modules) => new ModuleSet(checkModules(modules));
const tenantEntity = (name, properties = {}, more = {}) =>
  defineTenantEntity({ name, properties, ...more });
const plainEntity = (name, properties = {}, more = {}) =>
  defineEntity({ name, properties: { id: p.text().primary(), ...properties }, ...more });
const User = tenantEntity('User', { email: p.text() });
const users = { name: 'users', entities: [User] };
const Post = tenantEntity('Post', { author: () => p.manyToOne(User) });
const step = { name: '001', up: 'select' };
const side = (name, field) =>
  tenantEntity(name, { user: p.oneToOne(User).primary(), [field]: p.text() });
const extending = (name, entity) => ({ name, dependsOn: ['users'], extraFields: [entity] });

const REFUSED = {
  'what is no object': [[users, 42], /Module number 2 must be an object with a name/],
  'a bad name': [[{ name: 'My Notes' }], /"My Notes" is reserved or invalid/],
  'one name twice': [[{ name: 'a' }, { name: 'a' }], /Two modules are named a/],
  'a misspelt key': [
    [{ name: 'a', entitys: [] }],
    /a: the key "entitys" is unknown. Did you mean entities\?/,
  ],
  'wrong types, all at once': [
    [{ name: 'a', dependsOn: 'b', entities: [{}], optional: 'yes' }],
    /3 problems[^]*dependsOn must be a list[^]*entities must be[^]*optional must be true or false/,
  ],
  'a migration without SQL': [
    [{ name: 'a', migrations: [{ name: 'x' }] }],
    /migrations\[0\], up must be SQL/,
  ],
  'a migration name twice': [[{ name: 'a', migrations: [step, step] }], /a: .*001 is used twice/],
  'migrations of an unmanaged module': [
    [{ name: 'a', managed: false, migrations: [step] }],
    /a: migrations cannot go with managed: false/,
  ],
  'a cycle': [
    [
      { name: 'a', dependsOn: ['b'] },
      { name: 'b', dependsOn: ['a'] },
    ],
    /a → b → a/,
  ],
  'a missing dependency': [[{ name: 'a', dependsOn: ['b'] }], /a depends on b, which is not/],
  'a required module that needs an optional one': [
    [
      { name: 'a', dependsOn: ['b'] },
      { name: 'b', optional: true },
    ],
    /a serves every tenant, so it cannot depend on b/,
  ],
  'two owners of one table': [
    [users, { name: 'b', entities: [tenantEntity('Person', {}, { tableName: 'user' })] }],
    /table user has two owners: User of module users and Person of module b/,
  ],
  'one entity in two modules': [
    [users, { name: 'b', entities: [User] }],
    /two owners: .*users and .* b\./,
  ],
  'an entity that maps the tenant column': [
    [{ name: 'a', entities: [plainEntity('Own', { tenantId: p.uuid() })] }],
    /a: Own maps the column tenant_id.*Remove the property tenantId/,
  ],
  'a property with the name of the tenant column': [
    [{ name: 'a', entities: [plainEntity('Own', { tenant_id: p.uuid().fieldName('customer') })] }],
    /a: Own has a property named tenant_id/,
  ],
  'a class that is no entity': [
    [{ name: 'a', entities: [class Bare {}] }],
    /a: the class Bare is no entity/,
  ],
  'a global tenant entity': [
    [{ name: 'a', globalEntities: [User] }],
    /User is among globalEntities/,
  ],
  'an unmanaged tenant entity': [[{ ...users, managed: false }], /User is a tenant entity, but/],
  'an entity that names a schema': [
    [{ name: 'a', globalEntities: [plainEntity('Far', {}, { schema: 'x' })] }],
    /Far names a schema/,
  ],
  'a key that stays hidden in a function': [
    [
      {
        name: 'a',
        entities: [User, tenantEntity('Card', { user: () => p.oneToOne(User).primary() })],
      },
    ],
    /Card .*Name it in primaryKeys/,
  ],
  'a relation outside dependsOn': [
    [users, { name: 'blog', entities: [Post] }],
    /blog: Post refers through author to User, but users is not in dependsOn/,
  ],
  'a relation to an unlisted entity': [
    [{ name: 'blog', entities: [Post] }],
    /User, which no module lists/,
  ],
  'a relation into another database': [
    [users, { name: 'blog', dependsOn: ['users'], privateDatabase: true, entities: [Post] }],
    /blog: Post .* users keeps in another database/,
  ],
  'a relation from a global entity to a tenant': [
    [{ ...users, globalEntities: [plainEntity('Plan', { by: () => p.manyToOne(User) })] }],
    /Plan refers through by to User, a tenant entity/,
  ],
  'extra fields that extend nothing': [[users, extending('a', Post)], /Post is among extraFields/],
  'an extra field that the entity has': [
    [users, extending('a', side('A', 'email'))],
    /adds email, which User has/,
  ],
  'one extra field from two modules': [
    [users, extending('a', side('A', 'tier')), extending('b', side('B', 'tier'))],
    /b: B adds tier, which User has already from module a/,
  ],
};

t.test('start-up stops, with the names, for', async (t) => {
  for (const [name, [modules, message]] of Object.entries(REFUSED)) {
    t.throws(() => start(...modules), { code: 'CONFIG_INVALID', message }, name);
  }
});

t.test(
  'a module may refer to what it depends on through another, in any listed order',
  async (t) => {
    const blog = { name: 'blog', dependsOn: ['teams'], entities: [Post] };
    const { all } = start(blog, { name: 'teams', dependsOn: ['users'] }, users, users);
    t.same(
      all.map(({ name }) => name),
      ['users', 'teams', 'blog'],
    );
  },
);

t.test('a tenant entity cannot take over what Leasehold adds', async (t) => {
  t.throws(
    () => tenantEntity('A', { tenantId: p.uuid() }),
    /A cannot declare the column tenant_id/,
  );
  t.throws(() => tenantEntity('A', { id: p.text() }), /A has an id of its own/);
  t.throws(() => tenantEntity('A', {}, { expression: 'select 1' }), /A is virtual/);
});
