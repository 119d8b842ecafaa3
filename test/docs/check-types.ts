import { dirname, join, resolve } from 'node:path';
import ts from 'typescript';
import { root } from './pages.ts';

const OPTIONS = {
  target: ts.ScriptTarget.ES2024,
  module: ts.ModuleKind.NodeNext,
  moduleDetection: ts.ModuleDetectionKind.Force,
  customConditions: ['leasehold-source'],
  types: ['node'],
  typeRoots: [join(root, 'node_modules/@types')],
  strict: true,
  // Node runs the examples by stripping their types.
  erasableSyntaxOnly: true,
  verbatimModuleSyntax: true,
  allowImportingTsExtensions: true,
  skipLibCheck: true,
  noEmit: true,
};

/**
 * Checks the `ts` blocks in one program, and gives the errors. Each page is a folder that exists
 * only in memory. A block whose first line is `// name.ts` has that name in it, so that the others
 * can import it; if several have the same name, they get the first.
 */
export function checkTypes(pages) {
  const files = new Map();
  for (const { path, blocks } of pages) {
    const folder = join(root, `${path}.blocks`);
    for (const { language, line, code } of blocks) {
      if (language !== 'ts' && language !== 'typescript') continue;
      const named = join(folder, /^\/\/ ([\w./-]+\.ts)\b/.exec(code[0])?.[1] ?? `line-${line}.ts`);
      const file = files.has(named) ? join(dirname(named), `line-${line}.ts`) : named;
      files.set(file, { path, line, text: code.join('\n') });
    }
  }
  const host = ts.createCompilerHost(OPTIONS);
  const { fileExists, readFile, directoryExists } = host;
  host.jsDocParsingMode = ts.JSDocParsingMode.ParseNone;
  host.fileExists = (file) => files.has(resolve(file)) || fileExists(file);
  host.readFile = (file) => files.get(resolve(file))?.text ?? readFile(file);
  host.directoryExists = (folder) =>
    directoryExists(folder) ||
    [...files.keys()].some((file) => file.startsWith(join(resolve(folder), '/')));
  const program = ts.createProgram([...files.keys()], OPTIONS, host);
  const say = ({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n');
  const inBlocks = [...files].flatMap(([name, { path, line }]) => {
    const file = program.getSourceFile(name);
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
      (error) =>
        `${path}:${line + file.getLineAndCharacterOfPosition(error.start).line}: ${say(error)}`,
    );
  });
  return [...program.getOptionsDiagnostics().map(say), ...inBlocks];
}
