import type { TenantPatch } from '../config/tenant-input.ts';
import { LeaseholdError } from '../errors.ts';
import { sqlStateOf } from '../postgres/database-errors.ts';
import type { LocalChanges } from './local-changes.ts';
import { insertPlacement, updatePlacement } from './placement-store.ts';
import type { Placement, TenantRecord } from './records.ts';
import type { Queryable, RegistryDatabase } from './registry-database.ts';

export type NewTenant = Omit<TenantRecord, 'status' | 'seeded' | 'createdAt' | 'deletedAt'>;
export type RevivedTenant = Omit<NewTenant, 'placements'> & { placements: readonly Placement[] };
export type TenantChange = Partial<
  Pick<TenantRecord, 'name' | 'status' | 'aliases' | 'modules' | 'metadata' | 'seeded'>
> & {
  /** Merged into the tenant's current limits. A null value removes that limit. */
  limits?: TenantPatch['limits'];
};

export interface TenantFilter {
  /**
   * The default is both active and suspended tenants. `deleted` selects those that are not purged
   * yet.
   */
  status?: 'active' | 'suspended' | 'deleted' | undefined;
  /** A substring of the id or name, in any letter case. */
  search?: string | undefined;
}

/**
 * The paging cursor after a tenant: its id, or its key if it is deleted, because deleted tenants
 * can share an id.
 */
export const cursorOf = ({ id, key, status }: TenantRecord): string =>
  status === 'deleted' ? key : id;

const PAGE_SIZE = 500;
const UNIQUE_VIOLATION = '23505';

const HAS_STORAGE = 'exists (select from leasehold.tenancies where tenant = t.key)';

const SELECT = `
  select t.key, t.id, t.adopted_key as "adoptedKey", t.name, t.status, t.aliases, t.limits, t.modules, t.metadata, t.seeded,
    to_json(t.created_at) as "createdAt", to_json(t.deleted_at) as "deletedAt",
    (select json_object_agg(x.store, p) from leasehold.tenancies x
      join leasehold.placements p on p.id = x.placement where x.tenant = t.key) as placements
  from leasehold.tenants t`;

/** Reads and writes the tenants, with their names and the links to their placements. */
export class TenantStore {
  readonly #database: RegistryDatabase;
  readonly #changes: LocalChanges;

  constructor(database: RegistryDatabase, changes: LocalChanges) {
    this.#database = database;
    this.#changes = changes;
  }

  /** Finds a tenant by id or alias. Deleted tenants are not found. */
  async byName(name: string): Promise<TenantRecord | undefined> {
    return (
      await this.#select('t.key = (select tenant from leasehold.names where name = $1)', [name])
    )[0];
  }

  async byKey(key: string): Promise<TenantRecord | undefined> {
    return (await this.#select('t.key = $1', [key]))[0];
  }

  byKeys(keys: readonly string[]): Promise<TenantRecord[]> {
    return this.#select('t.key = any($1)', [keys]);
  }

  /** The active or suspended tenant with exactly that id. An alias does not count. */
  async byId(id: string): Promise<TenantRecord | undefined> {
    return (await this.#select(`t.id = $1 and t.status in ('active', 'suspended')`, [id]))[0];
  }

  /**
   * The tenant that has that id in any letter case, even if its registration is still in progress.
   */
  async holderOfId(id: string): Promise<TenantRecord | undefined> {
    return (await this.#select(`lower(t.id) = lower($1) and t.status <> 'deleted'`, [id]))[0];
  }

  /**
   * For each of the ids, the tenant that has it now, or else the newest deleted one that had it.
   */
  async latestByIds(ids: readonly string[]): Promise<Map<string, TenantRecord>> {
    const records = await this.#select(
      `t.id = any($1) and t.status <> 'provisioning' order by t.status <> 'deleted', t.key`,
      [ids],
    );
    return new Map(records.map((record) => [record.id, record]));
  }

  /** The keys in adopted tables that tenants have or had, each with whether one has it now. */
  async adoptedKeys(): Promise<Map<string, boolean>> {
    const rows = await this.#database.query<{ key: string; live: boolean }>(
      `select adopted_key as key, bool_or(status <> 'deleted') as live from leasehold.tenants
       where adopted_key is not null and status <> 'provisioning' group by 1`,
    );
    return new Map(rows.map(({ key, live }) => [key, live]));
  }

  /** The tenants whose registration has begun and not finished. */
  provisioning(): Promise<TenantRecord[]> {
    return this.#select(`t.status = 'provisioning'`);
  }

  /** The tenants with that id that still have storage, whatever their status. */
  withStorage(id: string): Promise<TenantRecord[]> {
    return this.#select(`t.id = $1 and ${HAS_STORAGE}`, [id]);
  }

  /** All tenants that still have storage, whatever their status. */
  async allWithStorage(): Promise<TenantRecord[]> {
    const all: TenantRecord[] = [];
    for (;;) {
      const page = await this.#select(
        `($1::uuid is null or t.key > $1) and ${HAS_STORAGE} order by t.key limit ${PAGE_SIZE}`,
        [all.at(-1)?.key],
      );
      all.push(...page);
      if (page.length < PAGE_SIZE) return all;
    }
  }

  /** A page of tenants, ordered by id. `after` comes from `cursorOf`. */
  list({
    after,
    limit,
    status,
    search = '',
  }: TenantFilter & { after?: string; limit: number }): Promise<TenantRecord[]> {
    const afterCursor =
      status === 'deleted'
        ? `${HAS_STORAGE} and ($1 = '' or (t.id, t.key) > (select id, key from leasehold.tenants where key::text = $1))`
        : 't.id > $1';
    return this.#select(
      `t.status = any ($4) and ${afterCursor}
        and strpos(lower(t.id || ' ' || t.name), lower($2)) > 0 order by t.id, t.key limit $3`,
      [after ?? '', search, limit, status ? [status] : ['active', 'suspended']],
    );
  }

  /** All tenants that match the filter, read a page at a time. */
  async *all(filter: TenantFilter = {}): AsyncGenerator<TenantRecord> {
    let after = '';
    for (;;) {
      const page = await this.list({ ...filter, after, limit: PAGE_SIZE });
      yield* page;
      const last = page[PAGE_SIZE - 1];
      if (!last) return;
      after = cursorOf(last);
    }
  }

  /**
   * The most recently deleted tenant with that id that is not purged yet. If `key` is given, it
   * must match too.
   */
  async lastDeleted(id: string, key?: string): Promise<TenantRecord | undefined> {
    const found = await this.#select(
      `t.id = $1 and t.status = 'deleted' and ${HAS_STORAGE} and ($2::uuid is null or t.key = $2)
       order by t.deleted_at desc nulls last, t.key desc limit 1`,
      [id, key],
    );
    return found[0];
  }

  /**
   * The deleted tenants that are not purged yet, and whose id or an alias now belongs to another
   * tenant. If `successor` is given, only names that the tenant with that key has taken count.
   */
  replaced(successor?: string): Promise<TenantRecord[]> {
    return this.#select(
      `t.key in (
         select former.key from leasehold.tenants former, unnest(former.aliases || former.id) former_name, leasehold.names n
         where former.status = 'deleted' and n.name = former_name collate "C" and ($1::uuid is null or n.tenant = $1)
           and exists (select from leasehold.tenancies where tenant = former.key))`,
      [successor],
    );
  }

  /** The active and suspended tenants that have that placement. */
  registeredIn(
    placement: string,
  ): Promise<Pick<TenantRecord, 'key' | 'id' | 'adoptedKey' | 'name' | 'modules'>[]> {
    return this.#database.query(
      `select key, id, adopted_key as "adoptedKey", name, modules from leasehold.tenants join leasehold.tenancies on tenant = key
       where placement = $1 and status in ('active', 'suspended')`,
      [placement],
    );
  }

  /** Stores a tenant as `provisioning`, with its names and placements. */
  async insert(tenant: NewTenant): Promise<void> {
    const { key, id, adoptedKey, name, aliases, limits, modules, metadata } = tenant;
    await this.#database.transaction(async (db) => {
      await db
        .query(
          `insert into leasehold.tenants (key, id, name, status, aliases, limits, modules, metadata, adopted_key)
         values ($1, $2, $3, 'provisioning', $4, $5, $6, $7, $8)`,
          [key, id, name, aliases, limits, modules, JSON.stringify(metadata), adoptedKey],
        )
        .catch(refuseTakenKey(adoptedKey));
      await setNames(db, key, [id, ...aliases]);
      for (const placement of Object.values(tenant.placements)) {
        await linkPlacement(db, key, await insertPlacement(db, placement));
      }
    });
    this.#announce(key, [id, ...aliases]);
  }

  /**
   * Makes a `provisioning` tenant active. Throws if its registration has been withdrawn.
   *
   * A registration must never be both activated and withdrawn. The tenant's lock cannot ensure
   * that: its holder may lose it at any moment, and an activation may commit after its caller has
   * timed out. So both steps lock the tenant's row, a withdrawal deletes the tenant's names, and an
   * activation fails if it finds no names.
   */
  async activate(key: string): Promise<void> {
    await this.#database.transaction(async (db) => {
      await db.query(
        `update leasehold.tenants set status = 'active' where key = $1 and status = 'provisioning'`,
        [key],
      );
      const names = await db.query('select from leasehold.names where tenant = $1', [key]);
      if (names.length === 0) throw registrationTakenOver();
    });
    this.#announce(key, []);
  }

  /**
   * Makes sure that a `provisioning` tenant is never activated. Returns false if it has another
   * status.
   */
  async withdraw(key: string): Promise<boolean> {
    const withdrawn = await this.#database.query(
      `with unfinished as (
         select key from leasehold.tenants where key = $1 and status = 'provisioning' for update
       ), unnamed as (delete from leasehold.names where tenant in (table unfinished))
       table unfinished`,
      [key],
    );
    return withdrawn.length > 0;
  }

  /**
   * Registers a restored or attached tenant with those placements. The tenant's row may be live,
   * deleted or missing. A tenant that was suspended stays suspended. An alias that another tenant
   * has taken meanwhile is dropped.
   */
  async revive({
    key,
    id,
    adoptedKey,
    name,
    aliases,
    limits,
    modules,
    metadata,
    placements,
  }: RevivedTenant): Promise<void> {
    const placementIds: string[] = [];
    await this.#database.transaction(async (db) => {
      const [row] = await db
        .query<{ aliases: string[] }>(
          `insert into leasehold.tenants as t (key, id, name, status, aliases, limits, modules, metadata, adopted_key)
         values ($1, $2, $3, 'active', array(
           select alias from unnest($4::text[]) alias
           where not exists (select from leasehold.names where lower(name) = lower(alias) and tenant <> $1)), $5, $6, $7, $8)
         on conflict (key) do update set id = excluded.id, aliases = excluded.aliases, deleted_at = null, was_suspended = null,
           status = case when t.status = 'suspended' or t.was_suspended then 'suspended' else 'active' end
         returning aliases`,
          [key, id, name, aliases, limits, modules, JSON.stringify(metadata), adoptedKey],
        )
        .catch(refuseTakenKey(adoptedKey));
      await setNames(db, key, [id, ...(row?.aliases ?? [])]);
      const former = await db.query<{ placement: string }>(
        'select placement from leasehold.tenancies where tenant = $1',
        [key],
      );
      for (const placement of placements) {
        const stored = await insertPlacement(db, placement);
        const { migrations, login, location } = placement;
        await updatePlacement(db, stored.id, { migrations, login, location });
        await linkPlacement(db, key, stored);
        placementIds.push(stored.id);
      }
      await db.query(
        `delete from leasehold.placements where id = any ($1) and id <> all ($2) and mode <> 'shared'`,
        [former.map(({ placement }) => placement), placementIds],
      );
    });
    this.#announce(key, [id, ...aliases]);
    for (const placement of placementIds) this.#changes.emit('change', `placement:${placement}`);
  }

  async update({ key, id }: TenantRecord, change: TenantChange): Promise<void> {
    const { name, status, aliases, limits, modules, seeded, metadata } = change;
    const names = status === 'deleted' ? [] : aliases && [id, ...aliases];
    await this.#database.transaction(async (db) => {
      const changed = await db.query(
        `update leasehold.tenants set name = coalesce($2, name), status = coalesce($3, status),
           aliases = coalesce($4, aliases), limits = jsonb_strip_nulls(limits || coalesce($5::jsonb, '{}')),
           modules = coalesce($6, modules), seeded = coalesce($7, seeded), metadata = coalesce($8, metadata)
         where key = $1 and status <> 'deleted' returning key`,
        [key, name, status, aliases, limits, modules, seeded, metadata && JSON.stringify(metadata)],
      );
      if (changed.length === 0) throw new LeaseholdError('NOT_FOUND', `Tenant ${id} was deleted.`);
      if (names) await setNames(db, key, names);
      if (status !== 'deleted') return;
      // Frees the unique `location`, so that the same unmanaged tables can be registered again.
      await db.query(
        `update leasehold.placements set location = null
         where location is not null and id in (select placement from leasehold.tenancies where tenant = $1)`,
        [key],
      );
    });
    this.#announce(key, names ?? []);
  }

  /**
   * Deletes the records of the tenant's placements. Call it once the tenant's data is gone. A
   * deleted tenant keeps its own row, without its metadata, so that a tenants file does not
   * register it again. A `provisioning` tenant is removed completely.
   */
  async forgetStorage({ key }: TenantRecord): Promise<void> {
    await this.#database.query(
      `with left_behind as (delete from leasehold.tenancies where tenant = $1 returning placement),
         unfinished as (delete from leasehold.tenants where key = $1 and status = 'provisioning'),
         purged as (update leasehold.tenants set metadata = '{}' where key = $1 and status = 'deleted')
       delete from leasehold.placements where id in (table left_behind) and mode <> 'shared'`,
      [key],
    );
    this.#announce(key, []);
  }

  /** Assigns the placements to the tenant, each for its store, in one transaction. */
  async place(key: string, placements: readonly Placement[]): Promise<void> {
    await this.#database.transaction(async (db) => {
      for (const placement of placements)
        await linkPlacement(db, key, await insertPlacement(db, placement));
    });
    this.#announce(key, []);
  }

  /** The tenants that an SQL condition on `t` selects. */
  #select(condition: string, values: unknown[] = []): Promise<TenantRecord[]> {
    return this.#database.query(`${SELECT} where ${condition}`, values);
  }

  #announce(key: string, names: string[]): void {
    this.#changes.emit('change', `tenant:${key}`);
    for (const name of names) this.#changes.emit('change', `name:${name}`);
  }
}

export const registrationTakenOver = (): LeaseholdError =>
  new LeaseholdError('CONFLICT', 'Other work has taken over the registration.');

const refuseTakenKey =
  (adoptedKey: string | null) =>
  (error: unknown): never => {
    if ((error as { constraint?: string }).constraint !== 'tenants_adopted_key') throw error;
    const message = `The key ${JSON.stringify(adoptedKey)} belongs to another tenant.`;
    throw new LeaseholdError('TENANT_EXISTS', message);
  };

async function linkPlacement(db: Queryable, key: string, { store, id }: Placement): Promise<void> {
  await db.query(
    `insert into leasehold.tenancies values ($1, $2, $3)
     on conflict (tenant, store) do update set placement = $3`,
    [key, store, id],
  );
}

async function setNames(db: Queryable, key: string, names: string[]): Promise<void> {
  await db.query('delete from leasehold.names where tenant = $1', [key]);
  try {
    await db.query('insert into leasehold.names select distinct unnest($2::text[]), $1::uuid', [
      key,
      names,
    ]);
  } catch (error) {
    if (sqlStateOf(error) !== UNIQUE_VIOLATION) throw error;
    const taken = /=\((.*)\)/.exec((error as { detail?: string }).detail ?? '')?.[1] ?? names[0];
    const message = `The id or alias "${taken}" is taken, or differs from one only by case.`;
    throw new LeaseholdError('TENANT_EXISTS', message);
  }
}
