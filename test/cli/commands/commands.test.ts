import fs from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { createProgram } from '../../../src/cli/program.ts';
import { checkout, folder, leasehold } from '../run.ts';

const run = (t, cwd, ...args) => leasehold(t, cwd, args).ended;
const ESCAPE = String.fromCharCode(27);

t.test('every command and option is described, in its help and in the manual', async (t) => {
  const manual = fs.readFileSync(join(checkout, 'docs/commands.md'), 'utf8');
  const below = (command, path) =>
    command.commands.flatMap((sub) => {
      const name = `${path} ${sub.name()}`;
      return [[name, sub], ...below(sub, name)];
    });
  for (const [name, command] of below(createProgram(), 'leasehold')) {
    t.match(command.helpInformation(), `Usage: ${name}`);
    t.ok(
      [command.description(), ...command.options.map((o) => o.description)].every(Boolean),
      name,
    );
    t.ok(manual.includes(name), `the manual has ${name}`);
  }
  t.match(await run(t, folder(t), 'tenants', 'check', '--help'), { status: 0, stdout: /--json/ });
});

t.test('a wrong call exits with 2, and says what is wrong', async (t) => {
  const cwd = folder(t);
  const calls = [
    [[], /Usage: leasehold/],
    [['serv'], /Did you mean serve/],
    [['dev', '--port', '70000'], /whole number from 0 to 65535/],
    [['token'], /either a tenant or --admin/],
    [['token', 'acme', '--admin'], /either a tenant or --admin/],
    [['load', '--url', 'http://127.0.0.1:1'], /--url and --tokens go together/],
  ];
  for (const [args, stderr] of calls) {
    const result = await run(t, cwd, ...args);
    t.match(result, { status: 2, stderr }, args.join(' '));
    t.equal(result.stdout, '');
  }
  t.same(fs.readdirSync(cwd), []);
});

t.test('a data folder that is missing, damaged or newer is refused in one line', async (t) => {
  const cwd = folder(t, {
    'damaged/keys.json': '{ "version": 1, "signingKey": "hunter2',
    'newer/keys.json': { version: 2, signingKey: 'hunter2', secretKey: 'hunter2' },
  });
  const causes = { missing: /Run "leasehold dev" first/, damaged: /damaged/, newer: /format 2/ };
  for (const [name, cause] of Object.entries(causes)) {
    const result = await run(t, cwd, 'token', 'acme', '--data-dir', name);
    t.match(result, { status: 1, stdout: /^$/, stderr: cause });
    t.match(result.stderr, /^.*\n$/);
    t.notMatch(result.stderr, 'hunter2');
  }
});

t.test('tenants check prints the tenants, without passwords or terminal controls', async (t) => {
  const name = `Evil${ESCAPE}[2J\u009b\u202e\nline`;
  const cwd = folder(t, {
    '.env': 'PASSWORD=hunter2',
    'tenants.json': [
      { id: 'acme', name },
      { id: 'old', connectionString: 'postgres://app:${PASSWORD}@db.test/{id}' },
    ],
  });
  const table = await run(t, cwd, 'tenants', 'check', 'tenants.json');
  const json = await run(t, cwd, 'tenants', 'check', 'tenants.json', '--json');
  t.match(table, {
    status: 0,
    stdout: /^ID +MODE .*\nacme +shared .*\nold +database .*\n.*2 tenants/,
  });
  t.same(JSON.parse(json.stdout), [
    { id: 'acme', mode: 'shared', name },
    { id: 'old', mode: 'database', connectionString: 'postgres://app:***@db.test:5432/old' },
  ]);
  for (const unsafe of ['hunter2', ESCAPE, '\u009b', '\u202e']) {
    t.notOk((table.stdout + json.stdout).includes(unsafe));
  }
});

t.test('tenants check lists every problem with its line, and no stack', async (t) => {
  const cwd = folder(t, { 'bad.json': '[\n{ "id": "a", "mdoe": "shared" },\n{ "id": "a" }]' });
  const result = await run(t, cwd, 'tenants', 'check', 'bad.json');
  t.match(result, { status: 1, stdout: /^$/, stderr: /bad.json:2.*mode.*\n.*bad.json:3/ });
  t.notMatch(result.stderr, /^\s+at /m);
});

t.test('init replaces no file', async (t) => {
  const manifest = '{ "name": "mine" }';
  const cwd = folder(t, { 'package.json': manifest, 'other/modules/notes.ts': 'mine' });
  const first = await run(t, cwd, 'init', '--json');
  const kept = JSON.parse(first.stdout).filter(({ result }) => result === 'kept');
  t.same(kept, [{ file: 'package.json', result: 'kept' }]);
  t.equal(fs.readFileSync(join(cwd, 'package.json'), 'utf8'), manifest);
  t.ok(fs.existsSync(join(cwd, 'modules/notes.mts')), 'a CommonJS project gets .mts files');

  const refused = { status: 1, stderr: /Nothing was written.*modules\/notes/ };
  t.match(await run(t, cwd, 'init'), refused);
  t.match(await run(t, cwd, 'init', 'other'), refused);
  t.same(fs.readdirSync(join(cwd, 'other')), ['modules']);
});
