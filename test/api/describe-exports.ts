import { join, resolve } from 'node:path';
import ts from 'typescript';
import { entryPoints } from '../support/entry-points.ts';

const root = join(import.meta.dirname, '../..');
const { SymbolFlags, TypeFormatFlags } = ts;
const FORMAT =
  TypeFormatFlags.NoTruncation |
  TypeFormatFlags.UseAliasDefinedOutsideCurrentScope |
  TypeFormatFlags.UseSingleQuotesForStringLiteralType;
const printer = ts.createPrinter({ removeComments: true });

const isOurs = (node) => resolve(node.getSourceFile().fileName).startsWith(join(root, 'src'));
const print = (node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile());
const isTypeDeclaration = (node) =>
  ts.isInterfaceDeclaration(node) || ts.isTypeAliasDeclaration(node);
const sections = (title, texts) => [`// ${title}`, ...texts].join('\n\n');

/**
 * Every export of every entry point, then what the package adds to other packages' types, then the
 * unexported types that all those mention. Types are printed as written, so that an upgrade of a
 * dependency changes little.
 */
export function describeExports() {
  const entries = entryPoints();
  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, root);
  const program = ts.createProgram(
    entries.map(({ file }) => file),
    options,
  );
  const checker = program.getTypeChecker();
  const target = (symbol) =>
    symbol.flags & SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const exported = new Set();
  const mentioned = new Set();

  function follow(node) {
    if (ts.isBlock(node)) return;
    const name = ts.isTypeReferenceNode(node)
      ? node.typeName
      : ts.isExpressionWithTypeArguments(node) && node.expression;
    const found = name && checker.getSymbolAtLocation(name);
    for (const declaration of found ? (target(found).declarations ?? []) : []) {
      if (!isOurs(declaration) || !isTypeDeclaration(declaration) || mentioned.has(declaration))
        continue;
      mentioned.add(declaration);
      follow(declaration);
    }
    ts.forEachChild(node, follow);
  }

  const typeOf = (symbol) =>
    checker.typeToString(checker.getTypeOfSymbol(symbol), undefined, FORMAT);
  const signatures = (type, kind) =>
    checker
      .getSignaturesOfType(type, kind)
      .map((s) => checker.signatureToString(s, undefined, FORMAT));
  const block = (head, lines) => `${head} {\n${lines.map((line) => `    ${line};\n`).join('')}}`;
  const members = (type) =>
    type
      .getProperties()
      .filter(({ name, declarations }) => !name.startsWith('#') && declarations?.some(isOurs))
      .map((member) => `${member.name}: ${typeOf(member)}`);

  function describe(name, symbol) {
    const declarations = symbol.declarations ?? [];
    for (const declaration of declarations) exported.add(declaration);
    const texts = declarations.filter(isTypeDeclaration).map((node) => (follow(node), print(node)));
    if (!(symbol.flags & SymbolFlags.Value)) return texts;
    const type = checker.getTypeOfSymbol(symbol);
    for (const node of declarations) {
      if (!ts.isVariableDeclaration(node)) follow(node);
      else if (node.type) follow(node.type);
    }
    if (symbol.flags & SymbolFlags.Class) {
      const constructors = signatures(type, ts.SignatureKind.Construct).map((s) => `new ${s}`);
      const instance = members(checker.getDeclaredTypeOfSymbol(symbol));
      return [...texts, block(`class ${name}`, [...constructors, ...instance])];
    }
    if (symbol.flags & SymbolFlags.Function) {
      return [
        ...texts,
        ...signatures(type, ts.SignatureKind.Call).map((s) => `function ${name}${s};`),
      ];
    }
    const schema = type.getProperty('~entity');
    if (!schema) return [...texts, `const ${name}: ${typeOf(symbol)};`];
    // An entity's full type is pages of MikroORM's builders, so its fields stand for it.
    const fields = checker.getTypeOfSymbol(schema).getNonNullableType().getProperties();
    const names = fields.map((field) => field.name).filter((field) => !field.startsWith('__'));
    return [...texts, block(`entity ${name}`, names.sort())];
  }

  const parts = entries.map(({ specifier, file }) => {
    const symbols = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(file)),
    );
    const sorted = symbols.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    return sections(
      specifier,
      sorted.map((symbol) => {
        const renamed =
          symbol.name !== target(symbol).name && !(target(symbol).flags & SymbolFlags.Value);
        return [
          ...(renamed ? [`// as ${symbol.name}`] : []),
          ...describe(symbol.name, target(symbol)),
        ].join('\n');
      }),
    );
  });
  const augmentations = program
    .getSourceFiles()
    .filter(isOurs)
    .flatMap((file) =>
      file.statements.filter((s) => ts.isModuleDeclaration(s) && ts.isStringLiteral(s.name)),
    );
  augmentations.forEach(follow);
  const unexported = [...mentioned].filter((node) => !exported.has(node));
  const text = [
    ...parts,
    sections('Added to other packages', augmentations.map(print).sort()),
    sections(
      'Not exported, but part of the types above',
      unexported.map((node) => print(node).replace(/^export /, '')).sort(),
    ),
  ].join('\n\n');
  return `${text.replace(/^export /gm, '')}\n`;
}
