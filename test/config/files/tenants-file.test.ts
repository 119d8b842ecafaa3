import { truncateSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import t from 'tap';
import { readTenantsFile } from '../../../src/config/files/tenants-file.ts';
import { failureOf, folderWith, SAVED_AS } from '../helpers.ts';

const read = (t, content, env = {}) =>
  readTenantsFile(join(folderWith(t, { 't.json': content }), 't.json'), env);

const tenants = [
  {
    id: '1001',
    name: 'Müller & Söhne',
    mode: 'database',
    aliases: ['org_1'],
    limits: { maxContexts: 8 },
  },
  { id: '12345678901234567890' },
];

t.test('a file reads the same however it was saved', async (t) => {
  const clean = JSON.stringify({ tenants }, null, 2);
  t.strictSame(await read(t, JSON.stringify(tenants)), tenants);
  t.strictSame(await read(t, clean.replace(/^ /gm, '\u00a0')), tenants);
  for (const [name, save] of Object.entries(SAVED_AS))
    t.strictSame(await read(t, save(clean)), tenants, name);
});

t.test('a file reads the same however it was typed', async (t) => {
  const typed = `// our customers
    { "Tenants": [
      { "ID": 1001, " name ": " Müller & Söhne ", "Mode": "Database", "aliases": "org_1",
        "limits": { "maxcontexts": " 8", }, /* soon */ "server": null },
      { "id": 12345678901234567890 },
    ], }`;
  t.strictSame(await read(t, typed), tenants);
});

t.test('variables are expanded once, and a password is encoded for its URL', async (t) => {
  const file = JSON.stringify([
    { id: 'a', name: '${N} $${N} ${NONE:-x}', connectionString: 'postgres://u:${PW}@h/{id}' },
  ]);
  for (const PW of ['a/b@c', 'a%2Fb%40c']) {
    t.has(await read(t, file, { N: '${PW}', PW }), [
      { name: '${PW} ${N} x', connectionString: 'postgres://u:a%2Fb%40c@h/a' },
    ]);
  }
});

t.test('every problem is listed with its line and cause, and no secret', async (t) => {
  const lines = [
    '[{ "id": "acme", "aliases": ["org"] },',
    '{ "id": "acme" },',
    '{ "id": "ORG" },',
    '{ "id": "b", "nmae": "B" },',
    '{ "id": "c", "mode": "databse" },',
    '{ "id": "d", "name": "D", "Name": "E" },',
    '{ "name": "No id" },',
    '{ "id": "e", "connectionString": "postgres://u:hunter2@h:x/d" },',
    '{ "id": "f", "connectionString": "${UNSET}" },',
    '{ "id": "g", "connectionString": "${EMPTY}" },',
    '{ "id": "h", "Limits": { "statementTimeoutMs": "30.000" } },',
    '{ "id": "i", "postgres://u:hunter2@h": 1 },',
    'null]',
  ];
  const error = await failureOf(() => read(t, lines.join('\r\n'), { EMPTY: '' }));
  t.equal(error.code, 'VALIDATION_FAILED');
  t.equal(error.problems.length, 12);
  t.match(
    error.problems.map(({ line, path, message }) => `${line} ${path} ${message}`),
    [
      '2 [1].id "acme" is already used on line 1',
      '3 [2].id "ORG" differs only by case from "org" on line 1',
      '4 [3].nmae is unknown; did you mean "name"?',
      /^5 \[4\].mode .* did you mean "database"/,
      '6 [5].Name is given twice, first on line 6',
      '7 [6].id is required',
      '8 [7].connectionString is not a valid URL',
      '9 [8].connectionString needs UNSET',
      '10 [9].connectionString must be text',
      '11 [10].limits.statementTimeoutMs must be a whole number',
      '12 [11].(name not shown) is unknown',
      '13 [12] must be an object',
    ],
  );
  t.match(error.message, /t\.json:4: \[3\]\.nmae/);
  t.notMatch(inspect(error, { showHidden: true }), /hunter2/);
});

t.test('a file that cannot be understood gets one cause', async (t) => {
  for (const [content, line, message] of [
    [Buffer.from('[\n{ "id": "a", "name": "Müller" }]', 'latin1'), 2, /save the file as UTF-8/],
    ['[{ "id": "a" }\n{ "id": "b" }]', 2, /comma is missing/],
    ['[{ "id": NaN\n}]', 1, /not JSON/],
    ['[{ "id": "a" },\n', 2, /ends before its last/],
    ['['.repeat(100_000), 1, /nested more than 32/],
    ['"acme"', 1, /must hold a list/],
    ['{ "tenant": [] }', 1, /did you mean "tenants"/],
    [' \n', undefined, /is empty/],
    [Buffer.from([0x50, 0x4b, 3, 4, 0, 0]), undefined, /is not text/],
  ]) {
    const { problems } = await failureOf(() => read(t, content));
    t.same(
      problems.map((problem) => problem.line),
      [line],
      String(message),
    );
    t.match(problems[0].message, message);
  }
  await t.rejects(readTenantsFile(join(folderWith(t), 'none.json')), /none\.json: does not exist/);
});

t.test('100,000 tenants are read, and each limit above is stated', async (t) => {
  const many = Array.from({ length: 100_000 }, (_, index) => ({ id: `t${index}` }));
  t.equal((await read(t, JSON.stringify(many))).length, 100_000);
  await t.rejects(read(t, `[${'0,'.repeat(250_001)}]`), /has 250001 entries; the limit is 250000/);
  const file = join(folderWith(t, { 'huge.json': '' }), 'huge.json');
  truncateSync(file, 129 * 2 ** 20);
  await t.rejects(readTenantsFile(file), /limit of 128 MiB/);
});
