export interface Token {
  /** A `word` is a keyword or a plain name. `quoted` is a name in double quotes. */
  readonly kind: 'word' | 'quoted' | 'string' | 'number' | 'parameter' | 'comment' | 'symbol';
  readonly start: number;
  readonly end: number;
}

export interface Code extends Token {
  readonly text: string;
}

const SPACE = /[ \t\n\r\f\v]*/y;
const LINE_COMMENT = /--[^\n\r]*/y;
const COMMENT_MARK = /\/\*|\*\//g;
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y;
const NUMBER = /\.?\d[\w.]*/y;
const PARAMETER = /\$\d+/y;
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;
const QUOTE_OR_BACKSLASH = /['\\]/g;
/** SQL joins two string literals if only white space with a line break lies between them. */
const CONTINUATION = /[ \t\f\v]*(?:--[^\n\r]*)?[\n\r](?:[ \t\n\r\f\v]|--[^\n\r]*[\n\r])*'/y;

/**
 * Cuts SQL into tokens by PostgreSQL's rules, with `standard_conforming_strings` on. It never
 * fails: a string or comment that is not closed runs to the end of the text.
 */
export function* tokensOf(text: string): Generator<Token> {
  let start = endOf(SPACE, text, 0);
  while (start < text.length) {
    const token = tokenAt(text, start);
    yield token;
    start = endOf(SPACE, text, token.end);
  }
}

/**
 * The tokens without the comments. Words are in lower case, and the text of every string is `'`.
 */
export function* codeOf(text: string): Generator<Code> {
  for (const { kind, start, end } of tokensOf(text)) {
    if (kind === 'comment') continue;
    const written = kind === 'string' ? "'" : text.slice(start, end);
    yield { kind, start, end, text: kind === 'word' ? written.toLowerCase() : written };
  }
}

/** The first words of a statement, in lower case. All other tokens are skipped. */
export function firstWords(text: string, count: number): string[] {
  const words: string[] = [];
  for (const token of codeOf(text)) {
    if (token.kind === 'word') words.push(token.text);
    if (words.length === count) break;
  }
  return words;
}

/** The name that a word or a quoted name stands for. Undefined for any other token. */
export function nameOf(token: Code | undefined): string | undefined {
  if (token?.kind === 'quoted') return token.text.slice(1, -1).replaceAll('""', '"');
  return token?.kind === 'word' ? token.text : undefined;
}

function tokenAt(text: string, start: number): Token {
  const token = (kind: Token['kind'], end: number): Token => ({ kind, start, end });
  const first = text[start];
  const second = text[start + 1];
  if (first === "'") return token('string', endOfQuoted(text, start, "'"));
  if (first === '"') return token('quoted', endOfQuoted(text, start, '"'));
  if (first === '-' && second === '-') return token('comment', endOf(LINE_COMMENT, text, start));
  if (first === '/' && second === '*') return token('comment', endOfComment(text, start));
  if ((first === 'e' || first === 'E') && second === "'")
    return token('string', endOfEscapeString(text, start));
  if (first === '$') {
    const tag = text.slice(start, endOf(DOLLAR_QUOTE, text, start));
    if (tag) return token('string', indexAfter(text, tag, start + tag.length));
    return token('parameter', Math.max(start + 1, endOf(PARAMETER, text, start)));
  }
  const wordEnd = endOf(WORD, text, start);
  if (wordEnd > start) return token('word', wordEnd);
  const numberEnd = endOf(NUMBER, text, start);
  return numberEnd > start ? token('number', numberEnd) : token('symbol', start + 1);
}

/** Where the sticky pattern ends, or `start` if it does not match there. */
function endOf(pattern: RegExp, text: string, start: number): number {
  pattern.lastIndex = start;
  return pattern.test(text) ? pattern.lastIndex : start;
}

function indexAfter(text: string, mark: string, from: number): number {
  const found = text.indexOf(mark, from);
  return found < 0 ? text.length : found + mark.length;
}

function endOfQuoted(text: string, start: number, quote: string): number {
  let end = indexAfter(text, quote, start + 1);
  while (text[end] === quote) end = indexAfter(text, quote, end + 1);
  return end;
}

function endOfEscapeString(text: string, start: number): number {
  QUOTE_OR_BACKSLASH.lastIndex = start + 2;
  while (QUOTE_OR_BACKSLASH.test(text)) {
    const end = QUOTE_OR_BACKSLASH.lastIndex;
    const escapesNext = text[end - 1] === '\\' || text[end] === "'";
    const continuesAt = escapesNext ? end + 1 : endOf(CONTINUATION, text, end);
    if (continuesAt === end) return end;
    QUOTE_OR_BACKSLASH.lastIndex = continuesAt;
  }
  return text.length;
}

/** Block comments nest. */
function endOfComment(text: string, start: number): number {
  let depth = 0;
  COMMENT_MARK.lastIndex = start;
  while (COMMENT_MARK.test(text)) {
    depth += text[COMMENT_MARK.lastIndex - 1] === '*' ? 1 : -1;
    if (depth === 0) return COMMENT_MARK.lastIndex;
  }
  return text.length;
}
