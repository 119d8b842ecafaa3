import { InvalidArgumentError, Option } from 'commander';
import { DEFAULT_DATA_DIR } from './dev/data-folder.ts';

export const configOption = (): Option =>
  new Option('--config <file>', 'the configuration (default: leasehold.config.json, .js or .ts)');

export const dataDirOption = (): Option =>
  new Option('--data-dir <dir>', `the data folder of leasehold dev (default: ${DEFAULT_DATA_DIR})`);

/** A parser for an option that is a number in a range. */
export function numberBetween(min: number, max: number, { whole = true } = {}) {
  return (text: string): number => {
    const value = (whole ? /^\d+$/ : /^\d*\.?\d+$/).test(text) ? Number(text) : NaN;
    if (value >= min && value <= max) return value;
    throw new InvalidArgumentError(`Give a ${whole ? 'whole ' : ''}number from ${min} to ${max}.`);
  };
}

/** A parser for a UUID. `advice` is the error message, and should say where to find a valid one. */
export function uuid(advice: string) {
  return (text: string): string => {
    if (/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(text)) return text.toLowerCase();
    throw new InvalidArgumentError(advice);
  };
}

/** A parser for an option that is JSON. */
export function json(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new InvalidArgumentError('Give JSON, such as {"plan":"pro"}.');
  }
}

/** A parser for an option that can be given several times. */
export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];
