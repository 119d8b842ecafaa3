import { printable, printError } from './output.ts';

const LEVELS = ['', 'trace', 'debug', 'info', 'warn', 'error', 'fatal'];
const HIDDEN = new Set(['pid', 'hostname']);

interface Entry extends Record<string, unknown> {
  level: number;
  time: number;
  msg?: string;
  err?: { message?: string; stack?: string };
}

/** A destination for pino that writes to standard error, for a person to read. */
export const readableLog = {
  write(line: string): void {
    const { level, time, msg = '', err, ...fields } = JSON.parse(line) as Entry;
    const details = Object.entries(fields)
      .filter(([name]) => !HIDDEN.has(name))
      .map(([name, value]) => `${name}=${JSON.stringify(value)}`);
    const clock = new Date(time).toTimeString().slice(0, 8);
    const headline = printable([clock, LEVELS[level / 10], msg, ...details].join(' '));
    const cause = err && String(err.stack || err.message || JSON.stringify(err));
    printError(cause ? `${headline}\n${cause.replace(/^/gm, '  ')}` : headline);
  },
};
