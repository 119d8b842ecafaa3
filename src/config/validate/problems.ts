import { LeaseholdError, type ErrorCode } from '../../errors.ts';

/** The keys and indexes that lead to a value. */
export type KeyPath = readonly (string | number)[];

/**
 * Records a problem with the value at `path`. The message is shown after the path, so it reads like
 * "is required" or "must be a list".
 */
export type ReportProblem = (path: KeyPath, message: string) => void;

/**
 * One thing that is wrong with a configuration, a tenants file or other input. It never quotes a
 * secret.
 */
export interface InputProblem {
  /** The setting or field, such as `servers.main.url`. Empty for a problem with the whole input. */
  path: string;
  message: string;
  file?: string;
  line?: number;
}

const MAX_LISTED = 200;

/** An error with all problems of one input. The message lists the first 200; `problems` has all. */
export class ProblemsError extends LeaseholdError {
  readonly problems: InputProblem[];

  constructor(code: ErrorCode, subject: string, problems: InputProblem[]) {
    const lines = problems.slice(0, MAX_LISTED).map(formatProblem);
    if (problems.length > MAX_LISTED) lines.push(`and ${problems.length - MAX_LISTED} more`);
    const count = problems.length === 1 ? 'a problem' : `${problems.length} problems`;
    super(code, [`${subject} has ${count}:`, ...lines].join(lines.length > 1 ? '\n  ' : ' '));
    this.problems = problems;
    // Not enumerable, or a logger would print every problem twice.
    Object.defineProperty(this, 'problems', { enumerable: false });
  }
}

/** `['auth', 'issuers', 0]` becomes `auth.issuers[0]`. */
export function formatPath(path: KeyPath): string {
  const steps = path.map((step) => {
    if (typeof step === 'number') return `[${step}]`;
    // Hide unusual keys: a misplaced quote can turn a connection string and its password into a
    // key.
    return /^[\p{L}\p{N}_$ .-]{1,64}$/u.test(step) ? `.${step}` : '.(name not shown)';
  });
  return steps.join('').replace(/^\./, '');
}

/** Whether `path` equals `outer` or starts with it. */
export function isWithin(path: KeyPath, outer: KeyPath): boolean {
  return outer.every((step, index) => step === path[index]);
}

/**
 * Wraps `report` so that, once a value has been reported, later problems with that value or with
 * anything inside it are dropped. They are only consequences of the first problem.
 */
export function reportOncePerValue(report: ReportProblem): ReportProblem {
  const reported = new Set<string>();
  return (path, message) => {
    const keys = [[], ...path.map((_, index) => path.slice(0, index + 1))].map((outer) =>
      JSON.stringify(outer),
    );
    if (keys.some((key) => reported.has(key))) return;
    reported.add(JSON.stringify(path));
    report(path, message);
  };
}

function formatProblem({ file, line, path, message }: InputProblem): string {
  const place = file === undefined ? '' : `${file}${line === undefined ? '' : `:${line}`}: `;
  return `${place}${path === '' ? '' : `${path} `}${message}`;
}
