import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import Value from 'typebox/value';
import { ownCluster, replicaOf } from '../support/postgres.ts';
import * as coverage from './support/coverage.ts';
import { currentProject } from './support/project.ts';
import { checkout, filesIn, needsHistory, releasedFile, RELEASES } from './support/releases.ts';

for (const release of RELEASES) {
  await t.test(`a program written for ${release.version}`, (t) => testProgram(t, release));
}

async function testProgram(t, release) {
  const cluster = await ownCluster(t, { tls: true });
  const replica = await replicaOf(t, cluster);
  const project = currentProject(t, release);
  project.write('ca.pem', cluster.caPem);
  project.write('usage.ndjson', '');
  const variables = {
    OWNER_URL: (await cluster.testDatabase()).url,
    CA_FILE: join(project.folder, 'ca.pem'),
    REPLICA_PORT: String(replica.port),
    USAGE_FILE: join(project.folder, 'usage.ndjson'),
  };
  const files = filesIn(join(project.folder, 'program')).map((name) => ({
    path: `program/${name}`,
    text: fs.readFileSync(join(project.folder, 'program', name), 'utf8'),
  }));
  const parts = files.filter(({ text }) => text.includes(`import { test } from 'node:test'`));

  // Most of the time goes into starting commands, one after the other.
  t.jobs = 2;
  await Promise.all([
    ...parts.map(({ path }) =>
      t.test(`runs: ${path}`, { buffered: true }, async (t) => {
        const { status, stdout, stderr } = await project.node([path], variables).ended;
        t.equal(status, 0, 'it succeeds', { output: stdout + stderr });
      }),
    ),
    t.test('compiles', { buffered: true }, async (t) => {
      project.write('tsconfig.json', {
        extends: join(checkout, 'tsconfig.json'),
        compilerOptions: {
          rootDir: '/',
          noEmit: true,
          declaration: false,
          target: 'esnext',
          customConditions: ['leasehold-source'],
        },
        include: ['program', 'stored'],
      });
      const tsc = fileURLToPath(import.meta.resolve('typescript/bin/tsc'));
      t.strictSame(await project.node([tsc]).ended, { status: 0, stdout: '', stderr: '' });
    }),
  ]);
  t.jobs = 1;

  const recorded = fs.readFileSync(variables.USAGE_FILE, 'utf8').split('\n').filter(Boolean);
  const usage = recorded.map((line) => JSON.parse(line));
  const sources = files.map(({ text }) => text);
  const snapshot = (name) => releasedFile(release, `test/api/snapshot/${name}.txt`);

  await t.test('uses everything that was released', needsHistory(), async (t) => {
    for (const [what, { released, used }] of Object.entries({
      exports: coverage.exportsCoverage(await snapshot('exports'), sources),
      members: coverage.membersCoverage(await snapshot('exports'), sources),
      'settings and variables': coverage.settingsCoverage(await snapshot('settings'), usage),
      'commands and flags': coverage.commandsCoverage(await snapshot('commands'), usage),
      'routes and their inputs': coverage.routesCoverage(await snapshot('openapi'), usage),
      'error codes': coverage.errorsCoverage(await snapshot('errors'), usage),
    })) {
      const names = new Set(released);
      t.ok(names.size > 0, `the snapshot lists ${what}`);
      t.strictSame([...names.difference(new Set(used))], [], `all ${names.size} ${what}`);
    }
  });

  await t.test('gets replies that have the released fields', needsHistory(), async (t) => {
    for (const { name, operation, calls } of coverage.routesOf(await snapshot('openapi'), usage)) {
      const faults = calls.flatMap(({ status, body }) => {
        const schema = coverage.jsonSchemaOf(operation.responses[status]);
        return schema ? Value.Errors(allowingMoreFields(schema), body) : [];
      });
      t.strictSame(faults, [], name);
    }
  });
}

function allowingMoreFields(schema) {
  const isClosing = (key, value) => key === 'additionalProperties' && value === false;
  return JSON.parse(JSON.stringify(schema), (key, value) =>
    isClosing(key, value) ? undefined : value,
  );
}
