import { createProgram } from '../../src/cli/program.ts';
import commerce from '../../src/commerce/index.ts';
import { configSchema } from '../../src/config/config-schema.ts';
import { ENV_VARIABLES } from '../../src/config/files/env-variables.ts';
import { STATUS_BY_CODE } from '../../src/errors.ts';
import { startApp } from '../support/app.ts';
import { describeExports } from './describe-exports.ts';

const lines = (texts) => `${texts.join('\n')}\n`;

function settingsOf(schema, path = '') {
  const named = Object.entries(schema.properties ?? {}).flatMap(([name, child]) => {
    const at = path ? `${path}.${name}` : name;
    const simple = child.default !== undefined && JSON.stringify(child.default) !== '{}';
    const required = schema.required?.includes(name) && child.default === undefined;
    const suffix = simple ? ` = ${JSON.stringify(child.default)}` : required ? ' (required)' : '';
    return [at + suffix, ...settingsOf(child, at)];
  });
  return [
    ...named,
    ...Object.values(schema.patternProperties ?? {}).flatMap((s) => settingsOf(s, `${path}.*`)),
    ...(schema.items ? settingsOf(schema.items, `${path}[]`) : []),
    ...(schema.anyOf ?? []).flatMap((choice) => settingsOf(choice, path)),
  ];
}

function commandsOf(command, parent = '') {
  const path = `${parent}${command.name()}`;
  const operands = command.registeredArguments.map(({ required, variadic, _name }) => {
    const name = _name + (variadic ? '...' : '');
    return required ? ` <${name}>` : ` [${name}]`;
  });
  const flags = command.options.map(
    ({ flags, argChoices, mandatory, envVar }) =>
      `  ${flags}${argChoices ? `: ${argChoices.join(' | ')}` : ''}${mandatory ? ' (required)' : ''}${envVar ? ` ($${envVar})` : ''}`,
  );
  const children = command.commands.toSorted((a, b) => (a.name() < b.name() ? -1 : 1));
  return [
    path + operands.join(''),
    ...flags.sort(),
    ...children.flatMap((child) => commandsOf(child, `${path} `)),
  ];
}

async function openApi(t) {
  const { app } = await startApp(t, { modules: commerce });
  const { paths, ...rest } = (await app.inject('/openapi.json')).json();
  const sorted = Object.entries(paths).sort(([a], [b]) => (a < b ? -1 : 1));
  return `${JSON.stringify({ ...rest, paths: Object.fromEntries(sorted) }, null, 2)}\n`;
}

/** What gives the text of each file of the snapshot. */
export const PARTS = {
  exports: describeExports,
  openapi: openApi,
  errors: () =>
    lines(
      Object.entries(STATUS_BY_CODE)
        .map((entry) => entry.join(' '))
        .sort(),
    ),
  settings: () =>
    lines([
      ...new Set(settingsOf(configSchema).sort()),
      '',
      ...Object.entries(ENV_VARIABLES)
        .map(([name, path]) => `$${name}: ${path.join('.')}`)
        .sort(),
    ]),
  commands: () => lines(commandsOf(createProgram())),
};
