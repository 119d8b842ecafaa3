import { isPlainObject } from './validate/is-plain-object.ts';
import type { KeyPath, ReportProblem } from './validate/problems.ts';

export const MAX_METADATA_BYTES = 16_384;
/** Leaves room for the levels around it in a tenants file, which may have 32 in all. */
const MAX_DEPTH = 24;
/** Only this form is refused. Looser ones also match addresses such as `https://host/@name/`. */
const URL_WITH_PASSWORD = /:\/\/[^\s/:@]*:[^\s/@]+@/;
const PATH = ['metadata'];

/**
 * Returns a copy of a tenant's metadata, as the registry will give it back. If it cannot be stored
 * unchanged, reports the first reason and returns undefined.
 */
export function checkMetadata(
  metadata: unknown,
  report: ReportProblem,
): Record<string, unknown> | undefined {
  const tooLarge = `is larger than ${MAX_METADATA_BYTES} bytes as JSON`;
  // A lower bound of the size. It ends the walk early, however large the input is.
  let bytesSeen = 0;
  const refuse = (path: KeyPath, message: string): false => {
    report(path, message);
    return false;
  };
  const check = (value: unknown, path: KeyPath): boolean => {
    bytesSeen += typeof value === 'string' ? value.length : 1;
    if (bytesSeen > MAX_METADATA_BYTES) return refuse(PATH, tooLarge);
    if (!Array.isArray(value) && !isPlainObject(value)) {
      const problem = problemOfLeaf(value);
      return !problem || refuse(path, problem);
    }
    if (path.length > MAX_DEPTH) return refuse(PATH, `is nested deeper than ${MAX_DEPTH} levels`);
    if (Array.isArray(value)) {
      // Unlike `every`, `findIndex` visits the holes of a list.
      return value.findIndex((item, at) => !check(item, [...path, at])) < 0;
    }
    if (Object.hasOwn(value, '__proto__')) return refuse(path, 'must not have the key __proto__');
    return Object.entries(value).every(
      ([key, item]) => item === undefined || (check(key, path) && check(item, [...path, key])),
    );
  };
  if (!check(metadata, PATH)) return undefined;
  const json = JSON.stringify(metadata);
  if (Buffer.byteLength(json) > MAX_METADATA_BYTES) return void report(PATH, tooLarge);
  return JSON.parse(json) as Record<string, unknown>;
}

function problemOfLeaf(value: unknown): string | undefined {
  if (value === null || typeof value === 'boolean') return undefined;
  if (typeof value === 'number') {
    return Number.isFinite(value) ? undefined : 'must be a finite number';
  }
  if (typeof value !== 'string') {
    return 'must be JSON: text, a number, true, false, null, a list or a plain object';
  }
  if (value.includes('\0') || !value.isWellFormed()) {
    return 'holds a NUL or half of a surrogate pair, which PostgreSQL cannot store';
  }
  return URL_WITH_PASSWORD.test(value)
    ? 'looks like a connection string with a password, and metadata is stored unencrypted'
    : undefined;
}
