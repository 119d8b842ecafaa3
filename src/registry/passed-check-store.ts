import type { SearchView } from '../postgres/search-views.ts';
import type { RegistryDatabase } from './registry-database.ts';

/** What an isolation check learns of a placement, besides its faults. */
export interface CheckFindings {
  searchViews: SearchView[];
  /** Whether the database has what `lightBindingFor` needs. */
  lightBinding: boolean;
}

/** An isolation check that passed. It holds for as long as the database has that digest. */
export interface PassedCheck {
  digest: string;
  findings: CheckFindings;
}

/** Keeps the last passed check of each placement, so that other instances need not repeat it. */
export class PassedCheckStore {
  readonly #database: RegistryDatabase;

  constructor(database: RegistryDatabase) {
    this.#database = database;
  }

  async get(placementId: string): Promise<PassedCheck | undefined> {
    const text = 'select digest, findings from leasehold.passed_checks where placement = $1';
    return (await this.#database.query<PassedCheck>(text, [placementId]))[0];
  }

  /** Does nothing if the placement has been removed. */
  async save(placementId: string, { digest, findings }: PassedCheck): Promise<void> {
    await this.#database.query(
      `insert into leasehold.passed_checks select id, $2, $3 from leasehold.placements where id = $1 for key share
       on conflict (placement) do update set digest = excluded.digest, findings = excluded.findings`,
      [placementId, digest, findings],
    );
  }
}
