import { normalize } from 'node:path';
import { mayHoldPassword } from '../config/connection/holds-password.ts';

/** Control characters, line separators, and the Unicode marks that change text direction. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

const escape = (character: string): string =>
  `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

export interface OutputOptions {
  json?: boolean;
}

/** Makes text safe for one line of a terminal, by escaping control characters as `\uXXXX`. */
export const printable = (text: string): string => text.replace(UNSAFE, escape);

export const printableLines = (text: string): string => text.split('\n').map(printable).join('\n');

/** Prints one line to standard output. */
export function printLine(text = ''): void {
  process.stdout.write(`${printable(text)}\n`);
}

/**
 * Prints a message of one or more lines to standard error. If the message repeats a command-line
 * argument that may contain a password, that argument is masked.
 */
export function printError(message: string): void {
  const secrets = process.argv
    .map((word) => word.replace(/^--[\w-]+=/, ''))
    .filter(mayHoldPassword);
  // A URL that was mistaken for a file path appears in messages with `//` normalized to `/`.
  const spellings = secrets.flatMap((secret) => [secret, normalize(secret)]);
  const masked = spellings.reduce((text, secret) => text.replaceAll(secret, '***'), message);
  process.stderr.write(`${printableLines(masked)}\n`);
}

/** Prints indented JSON. Control characters are escaped, which does not change the parsed value. */
export function printJson(value: unknown): void {
  process.stdout.write(`${printableLines(JSON.stringify(value, null, 2))}\n`);
}

/** Prints rows as an aligned table. By default there is a column for every key of any row. */
export function printTable<Row extends object>(
  rows: readonly Row[],
  columns: readonly (keyof Row & string)[] = keysOf(rows),
): void {
  if (columns.length === 0) return;
  const headings = columns.map((key) => printable(key.replace(/\B(?=[A-Z])/g, ' ').toUpperCase()));
  const lines = [headings, ...rows.map((row) => columns.map((key) => cellOf(row[key])))];
  const widths = columns.map((_, index) =>
    lines.reduce((widest, cells) => Math.max(widest, cells[index]?.length ?? 0), 0),
  );
  const align = (cells: string[]): string =>
    cells.map((cell, index) => cell.padEnd(widths[index] ?? 0)).join('  ');
  process.stdout.write(lines.map((cells) => `${align(cells).trimEnd()}\n`).join(''));
}

/** Prints one row or several: in full as JSON with `--json`, otherwise as a table of `columns`. */
export function print<Row extends object>(
  { json }: OutputOptions,
  value: Row | readonly Row[],
  columns?: readonly (keyof Row & string)[],
): void {
  if (json) printJson(value);
  else printTable([value].flat() as Row[], columns);
}

function keysOf<Row extends object>(rows: readonly Row[]): (keyof Row & string)[] {
  return [...new Set(rows.flatMap((row) => Object.keys(row) as (keyof Row & string)[]))];
}

function cellOf(value: unknown): string {
  if (value === undefined || value === null || value === '') return '-';
  if (Array.isArray(value)) return value.map(cellOf).join(', ') || '-';
  if (value instanceof Date) return value.toISOString();
  return printable(typeof value === 'string' ? value : JSON.stringify(value));
}
