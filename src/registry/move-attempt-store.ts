import { upgradeFormat } from '../postgres/upgrade-format.ts';
import type { LocalChanges } from './local-changes.ts';
import type { Placement } from './records.ts';
import type { RegistryDatabase } from './registry-database.ts';

const FORMATS = [
  `create table leasehold_moves.attempts (
    id uuid primary key,
    key uuid not null,
    sources jsonb not null,
    targets jsonb not null,
    outcome text check (outcome in ('switched', 'abandoned'))
  )`,
];

/**
 * One attempt at a move. It is stored before the first step, and deleted once everything has been
 * cleaned up. Its outcome is decided exactly once, in the registry.
 *
 * Every step on a source or target carries the attempt's id, and does nothing if a later attempt
 * has taken over. So an instance that was frozen and then resumes cannot do any damage.
 */
export interface MoveAttempt {
  id: string;
  /** The tenant's key. */
  key: string;
  /**
   * One for each store, with `main` first. The attempt's row does not copy their connection
   * strings: those are read from `leasehold.placements`.
   */
  sources: Placement[];
  targets: Placement[];
}

export type MoveOutcome = 'switched' | 'abandoned';

/** Reads and writes the attempts at moves. */
export class MoveAttemptStore {
  readonly #database: RegistryDatabase;
  readonly #changes: LocalChanges;

  constructor(database: RegistryDatabase, changes: LocalChanges) {
    this.#database = database;
    this.#changes = changes;
  }

  async record(attempt: MoveAttempt): Promise<void> {
    const { id, key, sources, targets } = attempt;
    const stored = sources.map((source) => ({ ...source, connection: null }));
    await this.#database.transaction(async (db, client) => {
      await upgradeFormat(client, 'leasehold_moves', FORMATS);
      await db.query('insert into leasehold_moves.attempts values ($1, $2, $3, $4)', [
        id,
        key,
        JSON.stringify(stored),
        JSON.stringify(targets),
      ]);
    });
  }

  /** The tenant's attempts that have not been cleaned up yet. */
  async ofTenant(key: string): Promise<MoveAttempt[]> {
    const table = await this.#database.query(
      `select where to_regclass('leasehold_moves.attempts') is not null`,
    );
    if (table.length === 0) return [];
    return this.#database.query<MoveAttempt>(
      `select id, key, targets, (
       select jsonb_agg(coalesce(to_jsonb(p), source) order by position)
       from jsonb_array_elements(sources) with ordinality s (source, position)
       left join leasehold.placements p on p.id = (source ->> 'id')::uuid) as sources
     from leasehold_moves.attempts where key = $1`,
      [key],
    );
  }

  async isUndecided({ id }: MoveAttempt): Promise<boolean> {
    const text = 'select from leasehold_moves.attempts where id = $1 and outcome is null';
    return (await this.#database.query(text, [id])).length > 0;
  }

  /**
   * Points the registry at the targets. Returns false and changes nothing if the attempt is already
   * decided, or if the tenant's placements are no longer its sources.
   */
  async switchOver(attempt: MoveAttempt): Promise<boolean> {
    const { id, key, sources, targets } = attempt;
    const ids = (placements: Placement[]): string[] => placements.map((placement) => placement.id);
    const switched = await this.#database.query(
      `with current as (
       select placement from leasehold.tenancies where tenant = $2 for update
     ), decided as (
       update leasehold_moves.attempts set outcome = 'switched'
       where id = $1 and outcome is null
         and array(table current) @> $3::uuid[] and array(table current) <@ $3::uuid[]
       returning key
     )
     update leasehold.tenancies set placement = target
     from decided, unnest($3::uuid[], $4::uuid[]) pair (source, target)
     where tenant = decided.key and placement = source returning store`,
      [id, key, ids(sources), ids(targets)],
    );
    this.#changes.emit('change', `tenant:${key}`);
    return switched.length > 0;
  }

  /**
   * Marks the attempt as abandoned unless it has switched, and returns its outcome. Returns
   * undefined if it has been cleaned up already.
   */
  async decide({ id }: MoveAttempt): Promise<MoveOutcome | undefined> {
    const [row] = await this.#database.query<{ outcome: MoveOutcome }>(
      `update leasehold_moves.attempts set outcome = coalesce(outcome, 'abandoned')
     where id = $1 returning outcome`,
      [id],
    );
    return row?.outcome;
  }

  /**
   * Deletes the attempt, and those of the `emptied` placements that are not shared and that no
   * tenant uses.
   */
  async forget({ id }: MoveAttempt, emptied: Placement[]): Promise<void> {
    await this.#database.query(
      `with forgotten as (delete from leasehold_moves.attempts where id = $1)
     delete from leasehold.placements p where id = any ($2) and mode <> 'shared'
       and not exists (select from leasehold.tenancies where placement = p.id)`,
      [id, emptied.map((placement) => placement.id)],
    );
  }
}
