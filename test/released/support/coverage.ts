// Compares what a frozen program uses with the snapshot of its release's API. Each function gives
// `released` and `used`, two lists of names in the same words.
import ts from 'typescript';

const lines = (text) => text.split('\n').filter(Boolean);
const parse = (text) => ts.createSourceFile('file.ts', text, ts.ScriptTarget.Latest, true);

function nodesOf(root) {
  const nodes = [];
  const visit = (node) => void (nodes.push(node), ts.forEachChild(node, visit));
  visit(root);
  return nodes;
}

/** An export is used if a file imports it and mentions it again. */
export function exportsCoverage(snapshot, sources) {
  const released = [];
  let entryPoint;
  for (const line of lines(snapshot)) {
    if (line.startsWith('// ')) entryPoint = /^\/\/ (leasehold\S*)$/.exec(line)?.[1];
    const name = /^(?:interface|type|class|function|const|entity) (\w+)/.exec(line)?.[1];
    if (entryPoint && name) released.push(`${name} from ${entryPoint}`);
  }
  const used = sources.map(parse).flatMap((file) => {
    const names = nodesOf(file).filter(ts.isIdentifier);
    const isUsed = ({ text }) => names.filter((name) => name.text === text).length > 1;
    return file.statements.filter(ts.isImportDeclaration).flatMap((statement) => {
      const { name, namedBindings } = statement.importClause;
      const imported = (namedBindings?.elements ?? []).filter((element) => isUsed(element.name));
      const exported = imported.map((element) => (element.propertyName ?? element.name).text);
      if (name && isUsed(name)) exported.push('default');
      return exported.map((text) => `${text} from ${statement.moduleSpecifier.text}`);
    });
  });
  return { released, used };
}

/** Marked `@internal` in the source, though the snapshot shows them. */
const INTERNAL = /^(Model\.compiled|Compiled\.\w+)$/;

/** The members of interfaces, classes and entities. This goes by name alone, whatever the type. */
export function membersCoverage(snapshot, sources) {
  const mentioned = new Set(
    sources.flatMap((text) => nodesOf(parse(text)).filter(ts.isIdentifier)).map(({ text }) => text),
  );
  const released = [];
  let owner;
  for (const line of lines(snapshot)) {
    if (/^\S/.test(line)) owner = /^(?:interface|class|entity) (\w+)/.exec(line)?.[1];
    const member = /^ {4}(?:readonly )?(\w+)[?:;(<]/.exec(line)?.[1];
    const name = `${owner}.${member}`;
    if (owner && member && !INTERNAL.test(name)) released.push(name);
  }
  return { released, used: released.filter((name) => mentioned.has(name.split('.')[1])) };
}

export function settingsCoverage(snapshot, usage) {
  function pathsOf(value, path) {
    if (Array.isArray(value)) return value.flatMap((item) => pathsOf(item, `${path}[]`));
    if (typeof value !== 'object' || value === null) return [];
    return Object.entries(value).flatMap(([key, child]) => {
      const name = ['servers', 'configurations'].includes(path) ? '*' : key;
      const childPath = path ? `${path}.${name}` : name;
      return [childPath, ...pathsOf(child, childPath)];
    });
  }
  return {
    released: lines(snapshot).map((line) => line.split(/[ :]/)[0]),
    used: usage.flatMap(({ settings, variables = [] }) => [
      ...pathsOf(settings, ''),
      ...variables.map((name) => `$${name}`),
    ]),
  };
}

/** Each command, each of its flags, and each of a flag's choices and variables. */
export function commandsCoverage(snapshot, usage) {
  const commands = [];
  const released = [];
  for (const line of lines(snapshot)) {
    if (line.startsWith('leasehold')) {
      commands.push(line.replace(/ [<[].*/, ''));
      released.push(commands.at(-1));
      continue;
    }
    const flags = line.match(/(?<= )--?\w[\w-]*/g);
    const choices = /: ([\w |]+\w)/.exec(line)?.[1].split(' | ') ?? [];
    const variables = line.match(/\$\w+/g) ?? [];
    const names = [...flags, ...choices.map((choice) => `${flags[0]} ${choice}`), ...variables];
    released.push(...names.map((name) => `${commands.at(-1)} ${name}`));
  }
  const used = usage.flatMap(({ command: args, variables }) => {
    if (!args) return [];
    // A subcommand follows its parent in the snapshot, so the last match is the command that ran.
    const matches = commands.filter((name) =>
      `leasehold ${args.join(' ')} `.startsWith(`${name} `),
    );
    const names = [
      ...args.flatMap((arg, n) => (arg.startsWith('-') ? [arg, `${arg} ${args[n + 1]}`] : [])),
      ...variables.map((name) => `$${name}`),
    ];
    return [...matches, ...names.map((name) => `${matches.at(-1)} ${name}`)];
  });
  return { released, used };
}

export function errorsCoverage(snapshot, usage) {
  const used = usage.map(({ status, body }) => `${body?.code} ${status}`);
  return { released: lines(snapshot), used };
}

/** The released routes, each with the recorded requests to it that succeeded. */
export function routesOf(snapshot, usage) {
  const successes = usage.filter(({ request, status }) => request && status < 300);
  return Object.entries(JSON.parse(snapshot).paths).flatMap(([path, operations]) =>
    Object.entries(operations).map(([method, operation]) => {
      const pattern = new RegExp(`^${method} ${path.replaceAll(/{\w+}/g, '[^/?]+')}(\\?|$)`, 'i');
      const calls = successes.filter(({ request }) =>
        pattern.test(`${request.method} ${request.path}`),
      );
      return { name: `${method.toUpperCase()} ${path}`, operation, calls };
    }),
  );
}

export const jsonSchemaOf = (message) => message?.content?.['application/json']?.schema;

/** Each route, its query parameters and headers, and the top-level fields of its body. */
export function routesCoverage(snapshot, usage) {
  const released = [];
  const used = [];
  for (const { name, operation, calls } of routesOf(snapshot, usage)) {
    const withRoute = (inputs) => [name, ...inputs.map((input) => `${name} with ${input}`)];
    const parameters = (operation.parameters ?? []).filter((one) => one.in !== 'path');
    const fields = Object.keys(jsonSchemaOf(operation.requestBody)?.properties ?? {});
    released.push(...withRoute([...parameters.map((one) => one.name), ...fields]));
    for (const { request } of calls) {
      const query = new URLSearchParams(request.path.split('?')[1]);
      used.push(...withRoute([...query.keys(), ...request.headers, ...request.fields]));
    }
  }
  return { released, used };
}
