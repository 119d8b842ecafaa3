import { normalize } from 'node:path';
import { mayHoldPassword } from '../config/connection/holds-password.ts';

/** Controls, line separators, and the marks that reorder text. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

const escape = (character: string): string =>
  `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

export interface OutputOptions {
  json?: boolean;
}

/** Text for one line of a terminal: whatever could steer it is written as `\uXXXX`. */
export const printable = (text: string): string => text.replace(UNSAFE, escape);

export const printableLines = (text: string): string => text.split('\n').map(printable).join('\n');

/** One line on standard output. */
export function printLine(text = ''): void {
  process.stdout.write(`${printable(text)}\n`);
}

/** A message on standard error, which may have several lines. A secret among the arguments is masked. */
export function printError(message: string): void {
  const secrets = process.argv
    .map((word) => word.replace(/^--[\w-]+=/, ''))
    .filter(mayHoldPassword);
  // An argument that was taken for a file's path has lost its double slash.
  const spellings = secrets.flatMap((secret) => [secret, normalize(secret)]);
  const masked = spellings.reduce((text, secret) => text.replaceAll(secret, '***'), message);
  process.stderr.write(`${printableLines(masked)}\n`);
}

/** Indented JSON, which parses to the same value although nothing in it can steer a terminal. */
export function printJson(value: unknown): void {
  process.stdout.write(`${printableLines(JSON.stringify(value, null, 2))}\n`);
}

/** Aligned columns under their keys. By default, every key that some row has. */
export function printTable<Row extends object>(
  rows: readonly Row[],
  columns: readonly (keyof Row & string)[] = keysOf(rows),
): void {
  if (columns.length === 0) return;
  const headings = columns.map((key) => printable(key.replace(/\B(?=[A-Z])/g, ' ').toUpperCase()));
  const lines = [headings, ...rows.map((row) => columns.map((key) => cellOf(row[key])))];
  const widths = columns.map((_, at) =>
    lines.reduce((widest, cells) => Math.max(widest, cells[at]?.length ?? 0), 0),
  );
  const align = (cells: string[]): string =>
    cells.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join('  ');
  process.stdout.write(lines.map((cells) => `${align(cells).trimEnd()}\n`).join(''));
}

/** One row or several: all of it as JSON with `--json`, and otherwise `columns` as a table. */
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
