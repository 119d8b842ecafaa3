import { printable, printError } from './output.ts';

const LEVEL_NAMES: Record<number, string> = {
  10: 'trace',
  20: 'debug',
  30: 'info',
  40: 'warn',
  50: 'error',
  60: 'fatal',
};
const HIDDEN_FIELDS = new Set(['pid', 'hostname']);

interface LogEntry extends Record<string, unknown> {
  level: number;
  time: number;
  msg?: string;
  err?: { message?: string; stack?: string };
}

/** A pino destination that writes each entry to standard error as text instead of JSON. */
export const readableLog = {
  write(line: string): void {
    const { level, time, msg = '', err, ...fields } = JSON.parse(line) as LogEntry;
    const details = Object.entries(fields)
      .filter(([name]) => !HIDDEN_FIELDS.has(name))
      .map(([name, value]) => `${name}=${JSON.stringify(value)}`);
    const clock = new Date(time).toTimeString().slice(0, 'hh:mm:ss'.length);
    const headline = printable([clock, LEVEL_NAMES[level], msg, ...details].join(' '));
    const cause = err && String(err.stack || err.message || JSON.stringify(err));
    printError(cause ? `${headline}\n${cause.replace(/^/gm, '  ')}` : headline);
  },
};
