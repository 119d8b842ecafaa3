const LINE_WIDTH = 100;

/** Control characters, line separators, and the Unicode marks that change text direction. */
const INVISIBLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

const escapeInvisible = (text: string): string =>
  text.replace(INVISIBLE, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** Escapes the invisible characters in code whose strings hold them. Its line breaks stay. */
export const visibleCode = (code: string): string =>
  code.split('\n').map(escapeInvisible).join('\n');

/** Source code for text, or for lists and objects of text. */
export function literal(value: unknown): string {
  if (typeof value === 'string') return `'${escapeInvisible(value.replace(/['\\]/g, '\\$&'))}'`;
  if (Array.isArray(value)) return `[${value.map(literal).join(', ')}]`;
  const fields = Object.entries(value as object).map(([key, inner]) => field(key, inner));
  return `{ ${fields.join(', ')} }`;
}

/** Source code for one `key: value` of an object. */
export function field(key: string, value: unknown): string {
  // Without the brackets, this key would set the object's prototype.
  if (key === '__proto__') return `[${literal(key)}]: ${literal(value)}`;
  return `${/^[a-z_]\w*$/i.test(key) ? key : literal(key)}: ${literal(value)}`;
}

/** The lines of a `//` comment. No text can end it early, or make it a directive such as `@ts-ignore`. */
export function comment(text: string, indent = ''): string[] {
  const lines: string[] = [];
  for (const word of escapeInvisible(text).replaceAll('@', '\\u0040').split(' ')) {
    const last = lines.at(-1);
    const fits = last !== undefined && last.length + word.length < LINE_WIDTH;
    if (fits) lines[lines.length - 1] = `${last} ${word}`;
    else lines.push(`${indent}// ${word}`);
  }
  return lines;
}
