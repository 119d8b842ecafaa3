export type Check =
  | 'registry'
  | 'secrets'
  | 'token-keys'
  | 'server'
  | 'replica'
  | 'budget'
  | 'isolation'
  | 'storage'
  | 'migrations'
  | 'orphan';

export interface Finding {
  check: Check;
  /** A server, a database on it, or a setting. */
  where: string;
  problem: string;
  remedy: string;
  /** The command that mends it. Where there is one, `sql` is the way to delete the data instead. */
  command?: string;
  /** What mends it, run in that database. */
  sql?: string;
  /** The ids of the tenants that it concerns. */
  tenants: string[];
}

type Draft = Omit<Finding, 'tenants'> & { tenants?: readonly string[] };

export interface Diagnosis {
  findings: Finding[];
  /** Worth knowing, and not wrong in itself. */
  notes: Finding[];
  checked: { servers: number; placements: number; instances: number };
}

/** Collects what the checks find. What many placements have in common is reported once. */
export class Report {
  readonly checked = { servers: 0, placements: 0, instances: 0 };
  readonly #findings = new Map<string, Finding>();
  readonly #notes = new Map<string, Finding>();

  find(draft: Draft): void {
    merge(this.#findings, draft);
  }

  note(draft: Draft): void {
    merge(this.#notes, draft);
  }

  get diagnosis(): Diagnosis {
    return { findings: sorted(this.#findings), notes: sorted(this.#notes), checked: this.checked };
  }
}

export const counted = (count: number, noun: string): string =>
  `${count} ${noun}${count === 1 ? '' : 's'}`;

function merge(all: Map<string, Finding>, { tenants = [], ...rest }: Draft): void {
  const key = [rest.check !== 'isolation', rest.check, rest.where, rest.problem].join('\n');
  const finding = all.get(key) ?? { ...rest, tenants: [] };
  all.set(key, finding);
  for (const tenant of tenants) finding.tenants.push(tenant);
}

/** Faults of isolation come first. */
const sorted = (all: Map<string, Finding>): Finding[] =>
  [...all]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([, finding]) => ({ ...finding, tenants: [...new Set(finding.tenants)].sort() }));
