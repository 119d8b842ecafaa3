import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { configSchema } from '../../src/config/config-schema.ts';
import { ENV_VARIABLES } from '../../src/config/files/env-variables.ts';
import { loadConfig } from '../../src/config/files/load-config.ts';
import { readTenantsFile } from '../../src/config/files/tenants-file.ts';
import { folderWith, KEY } from './helpers.ts';

const page = (name) => readFileSync(new URL(`../../docs/${name}`, import.meta.url), 'utf8');
const examplesOf = (name) =>
  [...page(name).matchAll(/^```json\n(.*?)^```/gms)].map(([, json]) => json);
const env = { PGPASSWORD: 'a/b', DATABASE_URL: 'postgres://u@h/d', LEASEHOLD_SECRET_KEY: KEY };

t.test('the examples of a configuration load', async (t) => {
  const examples = examplesOf('configuration.md');
  t.not(examples.length, 0);
  for (const json of examples) {
    await t.resolves(loadConfig({ cwd: folderWith(t, { 'leasehold.config.json': json }), env }));
  }
});

t.test('the examples of a tenants file are read', async (t) => {
  const examples = examplesOf('tenants-file.md');
  t.not(examples.length, 0);
  for (const json of examples) {
    await t.resolves(readTenantsFile(join(folderWith(t, { 't.json': json }), 't.json'), env));
  }
});

t.test('the manual has every variable, and every setting with its default', async (t) => {
  const manual = page('configuration.md');
  t.same(
    Object.keys(ENV_VARIABLES).filter((name) => !manual.includes(`\`${name}\``)),
    [],
  );

  const settingsOf = (schema, path) => {
    const { properties } = schema.patternProperties?.['^.*$'] ?? schema;
    if (!properties || path === 'auth' || path === 'configurations')
      return [[path, schema.default]];
    const prefix = path === '' ? '' : `${path}${schema.patternProperties ? '.*' : ''}.`;
    return Object.entries(properties).flatMap(([key, child]) => settingsOf(child, prefix + key));
  };
  const missing = settingsOf(configSchema, '').filter(([path, fallback]) => {
    const row = manual.split('\n').find((line) => line.startsWith(`| \`${path}\``));
    if (!row) return path !== '$schema';
    return (
      !['undefined', 'object'].includes(typeof fallback) &&
      row.split('|')[2].trim() !== `\`${fallback}\``
    );
  });
  t.same(missing, []);
});
