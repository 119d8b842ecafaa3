import { printParseErrorCode, visit } from 'jsonc-parser';
import { normalizeKey } from '../validate/apply-schema.ts';
import { formatPath, type KeyPath, type InputProblem } from '../validate/problems.ts';
import { readText } from './read-text.ts';

/** A parsed file that remembers where each value stood. */
export interface JsonDocument {
  value: unknown;
  /** The line of the value at `path` or, if there is none, of the nearest one around it. */
  lineOf: (path: KeyPath) => number;
}

interface Position {
  line: number;
  children?: Map<string | number, Position>;
}

interface Container {
  value: unknown[] | Record<string, unknown>;
  children: Map<string | number, Position>;
  /** The key or index being read, and the line of that key. */
  step: string | number;
  keyLine?: number;
}

const MAX_DEPTH = 32;

const CAUSES: Partial<Record<ReturnType<typeof printParseErrorCode>, string>> = {
  InvalidSymbol:
    'this is not JSON; names and text need straight double quotes, and comments start with //',
  InvalidEscapeCharacter: 'a backslash in text must be doubled',
  InvalidCharacter: 'a tab or control character in text must be escaped',
  UnexpectedEndOfString: 'a closing quote is missing',
  CommaExpected: 'a comma is missing before this',
  CloseBraceExpected: 'a closing } is missing',
  CloseBracketExpected: 'a closing ] is missing',
  EndOfFileExpected: 'more follows the end of the JSON; a file holds one object or list',
};

/**
 * Reads JSON with comments and trailing commas, adding what is wrong to `problems`. Returns
 * undefined after a syntax error, as the parser's guess at the rest would give false reports.
 */
export async function readJsonDocument(
  file: string,
  problems: InputProblem[],
): Promise<JsonDocument | undefined> {
  const text = await readText(file, problems);
  if (text === undefined) return undefined;
  if (text.trim() === '') return void problems.push({ file, path: '', message: 'is empty' });

  const root: Container = { value: [], children: new Map(), step: 0 };
  const open = [root];
  const brokenLines = new Set<number>();
  // Until the parser has read another value, its errors follow from the last one.
  let recovering = false;
  const broken = (line: number, message: string): void => {
    if (!recovering && !brokenLines.has(line)) problems.push({ file, line, path: '', message });
    brokenLines.add(line);
    recovering = true;
  };
  const add = (value: unknown, line: number, children?: Position['children']): void => {
    recovering = false;
    const parent = open.at(-1) ?? root;
    if (Array.isArray(parent.value)) {
      parent.step = parent.value.push(value) - 1;
      parent.children.set(parent.step, { line, children });
    } else {
      parent.value[parent.step] = value;
      parent.children.set(normalizeKey(String(parent.step)), {
        line: parent.keyLine ?? line,
        children,
      });
    }
  };
  const begin = (value: Container['value'], line: number): void => {
    if (open.length > MAX_DEPTH) {
      broken(line, `is nested more than ${MAX_DEPTH} levels deep`);
      throw new RangeError();
    }
    const children = new Map<string | number, Position>();
    add(value, line, children);
    open.push({ value, children, step: 0 });
  };

  const source = withPlainSpaces(text);
  try {
    visit(
      source,
      {
        // Without a prototype, "__proto__" is a key like any other.
        onObjectBegin: (_offset, _length, row) =>
          begin(Object.create(null) as Record<string, unknown>, row + 1),
        onArrayBegin: (_offset, _length, row) => begin([], row + 1),
        onObjectEnd: () => void open.pop(),
        onArrayEnd: () => void open.pop(),
        onObjectProperty(key, _offset, _length, row) {
          const parent = Object.assign(open.at(-1) ?? root, { step: key, keyLine: row + 1 });
          const first = parent.children.get(normalizeKey(key));
          if (!first) return;
          const path = formatPath(open.slice(1).map(({ step }) => step));
          problems.push({
            file,
            line: row + 1,
            path,
            message: `is given twice, first on line ${first.line}`,
          });
        },
        onLiteralValue(value: unknown, offset, length, row) {
          // A number stays as it was written, so that a long numeric id keeps every digit.
          add(typeof value === 'number' ? source.slice(offset, offset + length) : value, row + 1);
        },
        onError(code, offset, _length, row, column) {
          if (offset >= source.length) return broken(row + 1, 'ends before its last ] or }');
          const name = printParseErrorCode(code);
          const cause = CAUSES[name] ?? name.replace(/\B[A-Z]/g, ' $&').toLowerCase();
          broken(row + 1, `column ${column + 1}: ${cause}`);
        },
      },
      { allowTrailingComma: true },
    );
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
  if (brokenLines.size > 0) return undefined;

  return {
    value: (root.value as unknown[])[0],
    lineOf(path) {
      let position = root.children.get(0) ?? { line: 1 };
      for (const step of path) {
        const child = position.children?.get(typeof step === 'number' ? step : normalizeKey(step));
        if (!child) break;
        position = child;
      }
      return position.line;
    },
  };
}

// Text copied from a web page is often indented with no-break spaces.
function withPlainSpaces(text: string): string {
  if (!/[^\S \t\n]|\u200B/.test(text)) return text;
  return text.replace(
    /("(?:[^"\\\n]|\\.)*")|[^\S \t\n]|\u200B/g,
    (_match, quoted?: string) => quoted ?? ' ',
  );
}
