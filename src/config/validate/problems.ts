import { LeaseholdError, type ErrorCode } from '../../errors.ts';

/** The keys and indexes that lead to a value. */
export type KeyPath = readonly (string | number)[];

/** Takes note of a fault. The message continues a sentence that starts with the path. */
export type ReportProblem = (path: KeyPath, message: string) => void;

/** One fault in a configuration, a tenants file or a tenant. It never quotes a secret. */
export interface InputProblem {
  /** The setting or field, such as `servers.main.url`. Empty when the whole input is at fault. */
  path: string;
  message: string;
  file?: string;
  line?: number;
}

const MAX_LISTED = 200;

/** Every problem of one input. The message lists the first 200, and `problems` has them all. */
export class ProblemsError extends LeaseholdError {
  readonly problems: InputProblem[];

  constructor(code: ErrorCode, subject: string, problems: InputProblem[]) {
    const lines = problems.slice(0, MAX_LISTED).map(formatProblem);
    if (problems.length > MAX_LISTED) lines.push(`and ${problems.length - MAX_LISTED} more`);
    const count = problems.length === 1 ? 'a problem' : `${problems.length} problems`;
    super(code, [`${subject} has ${count}:`, ...lines].join(lines.length > 1 ? '\n  ' : ' '));
    // Not enumerable, or a logger would print every problem twice.
    this.problems = problems;
    Object.defineProperty(this, 'problems', { enumerable: false });
  }
}

/** `['auth', 'issuers', 0]` becomes `auth.issuers[0]`. */
export function formatPath(path: KeyPath): string {
  const steps = path.map((step) => {
    if (typeof step === 'number') return `[${step}]`;
    // A misplaced quote can turn a connection string into a key.
    return /^[\p{L}\p{N}_$ .-]{1,64}$/u.test(step) ? `.${step}` : '.(name not shown)';
  });
  return steps.join('').replace(/^\./, '');
}

/** Whether `path` is `outer` or leads through it. */
export function isWithin(path: KeyPath, outer: KeyPath): boolean {
  return outer.every((step, index) => step === path[index]);
}

/** Drops reports about a value that was refused already: they are only its consequences. */
export function reportOncePerValue(report: ReportProblem): ReportProblem {
  const refused = new Set<string>();
  return (path, message) => {
    const keys = [[], ...path.map((_, index) => path.slice(0, index + 1))].map((outer) =>
      JSON.stringify(outer),
    );
    if (keys.some((key) => refused.has(key))) return;
    refused.add(JSON.stringify(path));
    report(path, message);
  };
}

function formatProblem({ file, line, path, message }: InputProblem): string {
  const place = file === undefined ? '' : `${file}${line === undefined ? '' : `:${line}`}: `;
  return `${place}${path === '' ? '' : `${path} `}${message}`;
}
