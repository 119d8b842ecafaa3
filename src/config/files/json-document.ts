import { printParseErrorCode, visit } from 'jsonc-parser';
import { normalizeKey } from '../validate/apply-schema.ts';
import { formatPath, type KeyPath, type InputProblem } from '../validate/problems.ts';
import { readText } from './read-text.ts';

/** A parsed JSON file, with the line number of each value. */
export interface JsonDocument {
  value: unknown;
  /** The line of the value at `path`. If there is no such value, the line of its nearest parent. */
  lineOf: (path: KeyPath) => number;
}

/** The line of a value, and the positions of the values inside it. */
interface ValuePosition {
  line: number;
  children?: Map<string | number, ValuePosition>;
}

/** An object or array whose closing bracket the parser has not reached yet. */
interface OpenContainer {
  value: unknown[] | Record<string, unknown>;
  children: Map<string | number, ValuePosition>;
  /** The key or index of the value that is being read. */
  step: string | number;
  /** The line of that key, in an object. */
  keyLine?: number;
  /** Whether it is, or is inside, the value of `verbatimKey`. */
  verbatim: boolean;
}

const MAX_DEPTH = 32;

const SYNTAX_ERROR_MESSAGES: Partial<Record<ReturnType<typeof printParseErrorCode>, string>> = {
  InvalidSymbol:
    'this is not JSON; names and text need straight double quotes, and comments start with //',
  InvalidEscapeCharacter: 'a backslash in text must be doubled',
  InvalidCharacter: 'a tab or control character in text must be escaped',
  UnexpectedEndOfString: 'a closing quote is missing',
  CommaExpected: 'a comma is missing before this',
  CloseBraceExpected: 'a closing } is missing',
  CloseBracketExpected: 'a closing ] is missing',
  EndOfFileExpected:
    'there is more text after the end of the JSON; a file holds one object or list',
};

/**
 * Reads a JSON file that may have comments and trailing commas, and adds its errors to `problems`.
 * Returns undefined after a syntax error, because validating the parser's guess at the rest of the
 * file would report problems that are not there.
 *
 * Numbers are given as text, and keys that differ only by case count as duplicates. Neither applies
 * inside an object under the key `verbatimKey`, which holds the user's own data.
 */
export async function readJsonDocument(
  file: string,
  problems: InputProblem[],
  verbatimKey?: string,
): Promise<JsonDocument | undefined> {
  const text = await readText(file, problems);
  if (text === undefined) return undefined;
  if (text.trim() === '') {
    problems.push({ file, path: '', message: 'is empty' });
    return undefined;
  }

  const root: OpenContainer = { value: [], children: new Map(), step: 0, verbatim: false };
  const open = [root];
  const errorLines = new Set<number>();
  // True from a syntax error until the next value. Errors in between are caused by the first one,
  // so they are not reported.
  let recovering = false;
  const reportSyntaxError = (line: number, message: string): void => {
    if (!recovering && !errorLines.has(line)) problems.push({ file, line, path: '', message });
    errorLines.add(line);
    recovering = true;
  };
  const add = (value: unknown, line: number, children?: ValuePosition['children']): void => {
    recovering = false;
    const parent = open.at(-1) ?? root;
    if (Array.isArray(parent.value)) {
      parent.step = parent.value.length;
      parent.value.push(value);
      parent.children.set(parent.step, { line, children });
    } else {
      parent.value[parent.step] = value;
      parent.children.set(comparableKey(parent), {
        line: parent.keyLine ?? line,
        children,
      });
    }
  };
  const begin = (value: OpenContainer['value'], line: number): void => {
    if (open.length > MAX_DEPTH) {
      reportSyntaxError(line, `is nested more than ${MAX_DEPTH} levels deep`);
      // Throwing is the only way to stop the parser. The error is caught below.
      throw new RangeError();
    }
    const children = new Map<string | number, ValuePosition>();
    add(value, line, children);
    const parent = open.at(-1) ?? root;
    const verbatim = parent.verbatim || comparableKey(parent) === verbatimKey;
    open.push({ value, children, step: 0, verbatim });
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
          const parent = open.at(-1) ?? root;
          parent.step = key;
          parent.keyLine = row + 1;
          const first = parent.children.get(comparableKey(parent));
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
          // Keep a number as its source text, so that a long numeric id loses no digits.
          const asText = typeof value === 'number' && !open.at(-1)?.verbatim;
          add(asText ? source.slice(offset, offset + length) : value, row + 1);
        },
        onError(code, offset, _length, row, column) {
          if (offset >= source.length)
            return reportSyntaxError(row + 1, 'ends before its last ] or }');
          const name = printParseErrorCode(code);
          const cause =
            SYNTAX_ERROR_MESSAGES[name] ?? name.replace(/\B[A-Z]/g, ' $&').toLowerCase();
          reportSyntaxError(row + 1, `column ${column + 1}: ${cause}`);
        },
      },
      { allowTrailingComma: true },
    );
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
  if (errorLines.size > 0) return undefined;

  return {
    value: (root.value as unknown[])[0],
    lineOf(path) {
      let position: ValuePosition = root.children.get(0) ?? { line: 1 };
      for (const step of path) {
        const { children } = position;
        const child = children?.get(step) ?? children?.get(normalizeKey(String(step)));
        if (!child) break;
        position = child;
      }
      return position.line;
    },
  };
}

/** The key that is being read, in the form in which it is compared with others. */
const comparableKey = ({ step, verbatim }: OpenContainer): string =>
  verbatim ? String(step) : normalizeKey(String(step));

// Replaces unusual whitespace outside strings with plain spaces, because text copied from a web
// page is often indented with no-break spaces.
function withPlainSpaces(text: string): string {
  if (!/[^\S \t\n]|\u200B/.test(text)) return text;
  return text.replace(
    /("(?:[^"\\\n]|\\.)*")|[^\S \t\n]|\u200B/g,
    (_match, quoted?: string) => quoted ?? ' ',
  );
}
