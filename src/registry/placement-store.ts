import type { LocalChanges } from './local-changes.ts';
import type { Placement } from './records.ts';
import type { Queryable, RegistryDatabase } from './registry-database.ts';

/** Reads and writes the registry's record of each placement. */
export class PlacementStore {
  readonly #database: RegistryDatabase;
  readonly #changes: LocalChanges;

  constructor(database: RegistryDatabase, changes: LocalChanges) {
    this.#database = database;
    this.#changes = changes;
  }

  shared(): Promise<Placement[]> {
    const text = `select * from leasehold.placements where mode = 'shared' order by server, store`;
    return this.#database.query(text);
  }

  /** The managed placements in use whose `views` has that value. */
  withViews(views: true | null): Promise<Placement[]> {
    return this.#database.query(
      `select * from leasehold.placements p
       where managed and login is not null and views is not distinct from $1 and (mode = 'shared' or exists (
         select from leasehold.tenancies x join leasehold.tenants t on t.key = x.tenant
         where x.placement = p.id and status in ('active', 'suspended')))`,
      [views],
    );
  }

  async isUsedBy(tenantKey: string, id: string): Promise<boolean> {
    const text = 'select from leasehold.tenancies where tenant = $1 and placement = $2';
    return (await this.#database.query(text, [tenantKey, id])).length > 0;
  }

  /** Whether a placement other than `exceptId` has that location. */
  async isLocationTaken(location: string, exceptId: string): Promise<boolean> {
    const text = 'select from leasehold.placements where location = $1 and id <> $2';
    return (await this.#database.query(text, [location, exceptId])).length > 0;
  }

  /**
   * Returns those of the `databases` on a server that belong to another tenant in `database` mode:
   * one that has neither the given key nor the given id.
   */
  async databasesOfOthers(
    server: string,
    databases: readonly string[],
    { key, id }: { key?: string | undefined; id?: string | undefined },
  ): Promise<Set<string>> {
    if (databases.length === 0) return new Set();
    const rows = await this.#database.query<{ database: string }>(
      `select database from leasehold.placements p
       join leasehold.tenancies x on x.placement = p.id join leasehold.tenants t on t.key = x.tenant
       where server = $1 and mode = 'database' and database = any ($2)
         and t.key is distinct from $3 and t.id is distinct from $4`,
      [server, databases, key, id],
    );
    return new Set(rows.map(({ database }) => database));
  }

  /**
   * Stores a placement and returns it. If it is shared and exists already, returns the stored one.
   */
  add(placement: Placement): Promise<Placement> {
    return insertPlacement(this.#database, placement);
  }

  async update(id: string, change: Partial<Placement>): Promise<void> {
    await updatePlacement(this.#database, id, change);
    this.#changes.emit('change', `placement:${id}`);
  }

  /** Makes every instance check the placement's isolation again, in full, before its next use. */
  async requestRecheck(id: string): Promise<void> {
    await this.#database.query('delete from leasehold.passed_checks where placement = $1', [id]);
    await this.#database.query('select leasehold.notify($1)', [`placement:${id}`]);
  }
}

export async function insertPlacement(db: Queryable, placement: Placement): Promise<Placement> {
  await db.query(
    `insert into leasehold.placements
       select * from json_populate_record(null::leasehold.placements, $1) on conflict do nothing`,
    [placement],
  );
  const [stored] = await db.query<Placement>(
    `select * from leasehold.placements
       where id = $1 or (mode = 'shared' and mode = $2 and server = $3 and store = $4)`,
    [placement.id, placement.mode, placement.server, placement.store],
  );
  return stored as Placement;
}

/** Changes the columns that are listed in the statement. Other fields of `change` are ignored. */
export async function updatePlacement(
  db: Queryable,
  id: string,
  change: Partial<Placement>,
): Promise<void> {
  await db.query(
    `update leasehold.placements p set (database, connection, trusted, login, location, migrations, views) =
       (select database, connection, trusted, login, location, migrations, views from jsonb_populate_record(p, $2))
     where id = $1`,
    [id, change],
  );
}
