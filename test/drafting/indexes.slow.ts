import { defineEntity, p } from '@mikro-orm/core';
import t from 'tap';
import { checkMigrations } from '../../src/drafting/check-migrations.ts';
import { draftMigration } from '../../src/drafting/draft-migration.ts';
import { people } from '../storage/search/people.ts';
import { sharedClusterUrl } from '../support/postgres.ts';

const url = await sharedClusterUrl();
const draft = async (module) => (await draftMigration([module], module.name, 'next', { url }))?.up;
const migrated = (module, ...steps) => ({
  ...module,
  migrations: steps.map((up, index) => ({ name: `00${index + 1}`, up })),
});

async function check(module) {
  const warnings = [];
  const drifts = await checkMigrations([module], { url, onWarning: (text) => warnings.push(text) });
  return { drifts, warnings };
}

await t.test('a draft writes search indexes so that they work', async (t) => {
  const up = await draft(people);
  t.match(up, '("tenant_id", lower(email))');
  t.match(up, /using gin \("tenant_id", "tags"\)/);
  t.match(up, /using gin\("tenant_id", to_tsvector/);
  t.match(up, 'using gin (name gin_trgm_ops)');
  t.match(up, /-- .*gives up.*\ncall leasehold_catalog.allow_search\('people'\);$/);
  t.same(await check(migrated(people, up)), { drifts: [], warnings: [] });

  const declined = migrated(people, up.replace(/call leasehold_catalog.allow_search.*/, ''));
  t.equal(await draft(declined), undefined, 'the author may decline the call');
  t.match((await check(declined)).warnings, [/people_email; people_handle_index.* on people/]);
});

const Post = (indexes) =>
  defineEntity({
    name: 'Post',
    tableName: 'Posts',
    properties: { id: p.uuid().primary(), title: p.text(), tags: p.array(), at: p.datetime() },
    indexes,
  });
const TABLE = `create table "Posts" (tenant_id uuid, id uuid, title text not null, tags text[] not null,
  at timestamptz not null, primary key (tenant_id, id))`;

await t.test('a draft allows search only for an index that needs it', async (t) => {
  const withIndexes = (...indexes) => migrated({ name: 'm', entities: [Post(indexes)] }, TABLE);
  t.notMatch(await draft(withIndexes({ properties: ['title', 'at'] })), /allow_search|btree_gin/);
  const expression = 'create index concurrently lowered on "Posts" (lower(title))';
  t.match(await draft(withIndexes({ name: 'lowered', expression })), 'allow_search');
  t.match(
    await draft(withIndexes({ properties: ['tags'], type: 'gin' })),
    `allow_search('"Posts"')`,
  );
});

await t.test('a GIN index without the tenant column is no drift', async (t) => {
  const module = { name: 'm', entities: [Post([{ properties: ['tags'], type: 'gin' }])] };
  const { drifts, warnings } = await check(
    migrated(module, TABLE, 'create index on "Posts" using gin (tags)'),
  );
  t.same(drifts, []);
  t.match(warnings, [`call leasehold_catalog.allow_search('"Posts"')`]);
});

await t.test(
  'the check names each kind of index that requests cannot use, and no other',
  async (t) => {
    const blocked = {
      pattern: '(tenant_id, a text_pattern_ops)',
      collated: '(tenant_id, a collate "C")',
      expression: "(tenant_id, (j ->> 'k'))",
      numeric: '(tenant_id, n)',
      document: '(tenant_id, j)',
      ranges: 'using gist (r)',
      prefix: 'using spgist (a)',
      hashed: 'using hash (n)',
    };
    const usable = {
      text: '(tenant_id, a)',
      time: '(tenant_id, at desc) include (n)',
      partial: '(tenant_id, at) where n > 0',
      summary: 'using brin (at)',
    };
    const indexes = Object.entries({ ...blocked, ...usable }).map(
      ([name, definition]) => `create index "${name}" on things ${definition}`,
    );
    const table =
      'create table things (tenant_id uuid, a text, n numeric, j jsonb, r int4range, at timestamptz)';
    const { warnings } = await check(migrated({ name: 'm' }, [table, ...indexes].join(';')));
    t.same(/indexes (.*) on things/.exec(warnings[0])[1].split('; '), Object.keys(blocked).sort());
  },
);
