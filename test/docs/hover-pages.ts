import ts from 'typescript';
import { entryPoints } from '../support/entry-points.ts';
import { parsePage } from './pages.ts';

/**
 * What an editor shows for each export of each entry point, as a page of Markdown. A function with
 * overloads has a page for each, since the hover shows only the one that is called.
 */
export function readHoverPages() {
  const entries = entryPoints();
  const program = ts.createProgram(
    entries.map(({ file }) => file),
    { module: ts.ModuleKind.NodeNext, allowImportingTsExtensions: true, noEmit: true },
  );
  const checker = program.getTypeChecker();
  return entries.flatMap(({ specifier, file }) => {
    const symbols = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(file)),
    );
    return symbols.flatMap((exported) => {
      const isAlias = exported.flags & ts.SymbolFlags.Alias;
      const symbol = isAlias ? checker.getAliasedSymbol(exported) : exported;
      const isFunction = symbol.flags & ts.SymbolFlags.Function;
      const documented = isFunction
        ? checker.getTypeOfSymbol(symbol).getCallSignatures()
        : [symbol];
      return documented.map((each, index) => {
        const text = ts.displayPartsToString(each.getDocumentationComment(checker));
        const page = parsePage(`hover/${specifier}/${exported.name}-${index + 1}`, text);
        return { ...page, specifier, name: exported.name };
      });
    });
  });
}

/** Says what the page lacks: a description, or an example that imports the export as users do. */
export function checkHover({ path, prose, blocks, specifier, name }) {
  const imported = name === 'default' ? '\\w+' : `.*\\b${name}\\b.*`;
  const importsIt = new RegExp(`^import ${imported} from '${specifier}';$`);
  const hasExample = blocks.some(
    ({ language, code }) => language === 'ts' && code.some((line) => importsIt.test(line)),
  );
  return [
    ...(prose.some((line) => line.trim()) ? [] : [`${path} has no description`]),
    ...(hasExample ? [] : [`${path} has no example`]),
  ];
}
