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
  Pick<TenantRecord, 'name' | 'status' | 'aliases' | 'modules' | 'seeded'>
> & {
  /** Merged into the tenant's. Null removes one. */
  limits?: TenantPatch['limits'];
};

export interface TenantFilter {
  /** By default, both active and suspended tenants. `deleted` gives those whose data is kept. */
  status?: 'active' | 'suspended' | 'deleted' | undefined;
  /** Any part of an id or name. */
  search?: string | undefined;
}

/** What a page of tenants ends with. Deleted tenants can share an id, so there it is the key. */
export const cursorOf = ({ id, key, status }: TenantRecord): string =>
  status === 'deleted' ? key : id;

const PAGE = 500;

const HAS_STORAGE = 'exists (select from leasehold.tenancies where tenant = t.key)';

const SELECT = `
  select t.key, t.id, t.name, t.status, t.aliases, t.limits, t.modules, t.seeded,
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

  /** By id or alias. A deleted tenant has neither. */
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

  /** The tenant that has or is being given that id, in any letter case. */
  async holderOfId(id: string): Promise<TenantRecord | undefined> {
    return (await this.#select(`lower(t.id) = lower($1) and t.status <> 'deleted'`, [id]))[0];
  }

  /** For each of the ids, the tenant that has it now, or else the newest deleted one that had it. */
  async latestByIds(ids: readonly string[]): Promise<Map<string, TenantRecord>> {
    const records = await this.#select(
      `t.id = any($1) and t.status <> 'provisioning' order by t.status <> 'deleted', t.key`,
      [ids],
    );
    return new Map(records.map((record) => [record.id, record]));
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
        `($1::uuid is null or t.key > $1) and ${HAS_STORAGE} order by t.key limit ${PAGE}`,
        [all.at(-1)?.key],
      );
      all.push(...page);
      if (page.length < PAGE) return all;
    }
  }

  /** A page of tenants, by id. `after` comes from `cursorOf`. */
  list({
    after,
    limit,
    status,
    search = '',
  }: TenantFilter & { after?: string; limit: number }): Promise<TenantRecord[]> {
    const follows =
      status === 'deleted'
        ? `${HAS_STORAGE} and ($1 = '' or (t.id, t.key) > (select id, key from leasehold.tenants where key::text = $1))`
        : 't.id > $1';
    return this.#select(
      `t.status = any ($4) and ${follows}
        and strpos(lower(t.id || ' ' || t.name), lower($2)) > 0 order by t.id, t.key limit $3`,
      [after ?? '', search, limit, status ? [status] : ['active', 'suspended']],
    );
  }

  /** All tenants of a list, read a page at a time. */
  async *all(filter: TenantFilter = {}): AsyncGenerator<TenantRecord> {
    for (let after: string | undefined = ''; after !== undefined;) {
      const page: TenantRecord[] = await this.list({ ...filter, after, limit: PAGE });
      yield* page;
      const last = page[PAGE - 1];
      after = last && cursorOf(last);
    }
  }

  /** The tenant with that id, and that key if one is given, that was deleted last and has its data kept. */
  async lastDeleted(id: string, key?: string): Promise<TenantRecord | undefined> {
    const found = await this.#select(
      `t.id = $1 and t.status = 'deleted' and ${HAS_STORAGE} and ($2::uuid is null or t.key = $2)
       order by t.deleted_at desc nulls last, t.key desc limit 1`,
      [id, key],
    );
    return found[0];
  }

  /**
   * The deleted tenants that have their data kept, and whose id or an alias is now a name of the
   * tenant with that key. Without a key, of any tenant.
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
  ): Promise<Pick<TenantRecord, 'key' | 'id' | 'name' | 'modules'>[]> {
    return this.#database.query(
      `select key, id, name, modules from leasehold.tenants join leasehold.tenancies on tenant = key
       where placement = $1 and status in ('active', 'suspended')`,
      [placement],
    );
  }

  /** Stores a tenant as `provisioning`, with its names and placements. */
  async insert(tenant: NewTenant): Promise<void> {
    const { key, id, name, aliases, limits, modules } = tenant;
    await this.#database.transaction(async (db) => {
      await db.query(
        `insert into leasehold.tenants (key, id, name, status, aliases, limits, modules)
         values ($1, $2, $3, 'provisioning', $4, $5, $6)`,
        [key, id, name, aliases, limits, modules],
      );
      await setNames(db, key, [id, ...aliases]);
      for (const placement of Object.values(tenant.placements)) {
        await linkPlacement(db, key, await insertPlacement(db, placement));
      }
    });
    this.#announce(key, [id, ...aliases]);
  }

  /**
   * Lets a `provisioning` tenant serve. Throws if its registration has been withdrawn.
   *
   * A registration must never be both activated and withdrawn. The tenant's lock cannot ensure that,
   * because its holder may lose it at any moment, and an activation may commit after it has timed
   * out. So both steps lock the tenant's row, and a withdrawal deletes the names that this one needs.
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

  /** Makes sure that a `provisioning` tenant is never activated. Returns false if it has another status. */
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
   * Makes a tenant serve from those placements, whether it is known, deleted or lost. One that was
   * suspended stays so. An alias that another tenant has taken meanwhile is dropped.
   */
  async revive({
    key,
    id,
    name,
    aliases,
    limits,
    modules,
    placements,
  }: RevivedTenant): Promise<void> {
    const placementIds: string[] = [];
    await this.#database.transaction(async (db) => {
      const [row] = await db.query<{ aliases: string[] }>(
        `insert into leasehold.tenants as t (key, id, name, status, aliases, limits, modules)
         values ($1, $2, $3, 'active', array(
           select alias from unnest($4::text[]) alias
           where not exists (select from leasehold.names where lower(name) = lower(alias) and tenant <> $1)), $5, $6)
         on conflict (key) do update set id = excluded.id, aliases = excluded.aliases, deleted_at = null, was_suspended = null,
           status = case when t.status = 'suspended' or t.was_suspended then 'suspended' else 'active' end
         returning aliases`,
        [key, id, name, aliases, limits, modules],
      );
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
    const { name, status, aliases, limits, modules, seeded } = change;
    const names = status === 'deleted' ? [] : aliases && [id, ...aliases];
    await this.#database.transaction(async (db) => {
      const changed = await db.query(
        `update leasehold.tenants set name = coalesce($2, name), status = coalesce($3, status),
           aliases = coalesce($4, aliases), limits = jsonb_strip_nulls(limits || coalesce($5::jsonb, '{}')),
           modules = coalesce($6, modules), seeded = coalesce($7, seeded)
         where key = $1 and status <> 'deleted' returning key`,
        [key, name, status, aliases, limits, modules, seeded],
      );
      if (changed.length === 0) throw new LeaseholdError('NOT_FOUND', `Tenant ${id} was deleted.`);
      if (names) await setNames(db, key, names);
      if (status !== 'deleted') return;
      // Unmanaged storage may be registered again.
      await db.query(
        `update leasehold.placements set location = null
         where location is not null and id in (select placement from leasehold.tenancies where tenant = $1)`,
        [key],
      );
    });
    this.#announce(key, names ?? []);
  }

  /**
   * Forgets the tenant's placements, once its rows are gone. A deleted tenant's own row stays, so
   * that a tenants file does not bring it back; one that never served leaves no trace.
   */
  async forgetStorage({ key }: TenantRecord): Promise<void> {
    await this.#database.query(
      `with left_behind as (delete from leasehold.tenancies where tenant = $1 returning placement),
         unfinished as (delete from leasehold.tenants where key = $1 and status = 'provisioning')
       delete from leasehold.placements where id in (table left_behind) and mode <> 'shared'`,
      [key],
    );
    this.#announce(key, []);
  }

  /** Makes the placements the tenant's, each for its store, all at once. */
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
    if (sqlStateOf(error) !== '23505') throw error;
    const taken = /=\((.*)\)/.exec((error as { detail?: string }).detail ?? '')?.[1] ?? names[0];
    const message = `The id or alias "${taken}" is taken, or differs from one only by case.`;
    throw new LeaseholdError('TENANT_EXISTS', message);
  }
}
