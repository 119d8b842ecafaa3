import { randomBytes } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type { TenantPatch } from '../config/tenant-input.ts';
import { LeaseholdError } from '../errors.ts';
import { sqlStateOf } from '../postgres/database-errors.ts';
import { upgradeFormat } from '../postgres/upgrade-format.ts';
import type { RegistryDatabase, Queryable } from './registry-database.ts';
import type { Placement, TenantRecord } from './records.ts';
import { REGISTRY_FORMATS } from './registry-schema.ts';
import type { Secrets } from './secrets.ts';

/** What sets this installation apart from others on the same servers. */
export interface Deployment {
  id: string;
  /** The passwords of the restricted logins are derived from it. */
  loginSecret: string;
}

export const LOGIN_SECRET = 'login secret';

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

/**
 * The stored tenants and placements. It emits `change` for its own writes, in the words of the
 * notification that other instances get, so that this one need not wait for it.
 */
export class Registry extends EventEmitter<{ change: [subject: string] }> {
  readonly deployment: Deployment;
  readonly #control: RegistryDatabase;

  static async open(control: RegistryDatabase, secrets: Secrets): Promise<Registry> {
    const [row] = await control.transaction(async (db, client) => {
      await upgradeFormat(client, 'leasehold', REGISTRY_FORMATS);
      await db.query(
        'insert into leasehold.deployment (id, login_secret) values ($1, $2) on conflict do nothing',
        [
          randomBytes(6).toString('hex'),
          secrets.seal(randomBytes(32).toString('hex'), LOGIN_SECRET),
        ],
      );
      return db.query<{ id: string; login_secret: string }>('select * from leasehold.deployment');
    });
    const loginSecret = secrets.open(row?.login_secret ?? '', LOGIN_SECRET);
    return new Registry(control, { id: row?.id ?? '', loginSecret });
  }

  private constructor(control: RegistryDatabase, deployment: Deployment) {
    super();
    this.#control = control;
    this.deployment = deployment;
  }

  /** The tenants that an SQL condition on `t` selects. */
  select(condition: string, values: unknown[] = []): Promise<TenantRecord[]> {
    return this.#control.query(`${SELECT} where ${condition}`, values);
  }

  /** By id or alias. A deleted tenant has neither. */
  async byName(name: string): Promise<TenantRecord | undefined> {
    return (
      await this.select('t.key = (select tenant from leasehold.names where name = $1)', [name])
    )[0];
  }

  async byKey(key: string): Promise<TenantRecord | undefined> {
    return (await this.select('t.key = $1', [key]))[0];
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
    return this.select(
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
    const found = await this.select(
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
    return this.select(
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
    return this.#control.query(
      `select key, id, name, modules from leasehold.tenants join leasehold.tenancies on tenant = key
       where placement = $1 and status in ('active', 'suspended')`,
      [placement],
    );
  }

  /** Those of a server's databases that are the own of a tenant with neither that key nor that id. */
  async databasesOfOthers(
    server: string,
    databases: readonly string[],
    { key, id }: { key?: string | undefined; id?: string | undefined },
  ): Promise<Set<string>> {
    if (databases.length === 0) return new Set();
    const rows = await this.#control.query<{ database: string }>(
      `select database from leasehold.placements p
       join leasehold.tenancies x on x.placement = p.id join leasehold.tenants t on t.key = x.tenant
       where server = $1 and mode = 'database' and database = any ($2)
         and t.key is distinct from $3 and t.id is distinct from $4`,
      [server, databases, key, id],
    );
    return new Set(rows.map(({ database }) => database));
  }

  async now(): Promise<string> {
    const [row] = await this.#control.query<{ now: string }>('select to_json(now()) as now');
    return row?.now ?? '';
  }

  sharedPlacements(): Promise<Placement[]> {
    const text = `select * from leasehold.placements where mode = 'shared' order by server, store`;
    return this.#control.query(text);
  }

  /** Stores a tenant as `provisioning`, with its names and placements. */
  async insert(tenant: NewTenant): Promise<void> {
    const { key, id, name, aliases, limits, modules } = tenant;
    await this.#control.transaction(async (db) => {
      await db.query(
        `insert into leasehold.tenants (key, id, name, status, aliases, limits, modules)
         values ($1, $2, $3, 'provisioning', $4, $5, $6)`,
        [key, id, name, aliases, limits, modules],
      );
      await setNames(db, key, [id, ...aliases]);
      for (const placement of Object.values(tenant.placements)) {
        await setTenancy(db, key, await this.addPlacement(placement, db));
      }
    });
    this.#announce(key, [id, ...aliases]);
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
    await this.#control.transaction(async (db) => {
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
        const stored = await this.addPlacement(placement, db);
        const { migrations, login, location } = placement;
        await changePlacement(db, stored.id, { migrations, login, location });
        await setTenancy(db, key, stored);
        placementIds.push(stored.id);
      }
      await db.query(
        `delete from leasehold.placements where id = any ($1) and id <> all ($2) and mode <> 'shared'`,
        [former.map(({ placement }) => placement), placementIds],
      );
    });
    this.#announce(key, [id, ...aliases]);
    for (const placement of placementIds) this.emit('change', `placement:${placement}`);
  }

  async update({ key, id }: TenantRecord, change: TenantChange): Promise<void> {
    const { name, status, aliases, limits, modules, seeded } = change;
    const names = status === 'deleted' ? [] : aliases && [id, ...aliases];
    await this.#control.transaction(async (db) => {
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
    await this.#control.query(
      `with left_behind as (delete from leasehold.tenancies where tenant = $1 returning placement),
         unborn as (delete from leasehold.tenants where key = $1 and status = 'provisioning')
       delete from leasehold.placements where id in (table left_behind) and mode <> 'shared'`,
      [key],
    );
    this.#announce(key, []);
  }

  /** Stores a placement. For a shared one that exists already, it returns that. */
  async addPlacement(placement: Placement, db: Queryable = this.#control): Promise<Placement> {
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

  async updatePlacement(id: string, change: Partial<Placement>): Promise<void> {
    await changePlacement(this.#control, id, change);
    this.emit('change', `placement:${id}`);
  }

  /** Makes the placements the tenant's, each for its store, all at once. */
  async place(key: string, placements: readonly Placement[]): Promise<void> {
    await this.#control.transaction(async (db) => {
      for (const placement of placements)
        await setTenancy(db, key, await this.addPlacement(placement, db));
    });
    this.#announce(key, []);
  }

  #announce(key: string, names: string[]): void {
    this.emit('change', `tenant:${key}`);
    for (const name of names) this.emit('change', `name:${name}`);
  }
}

async function changePlacement(
  db: Queryable,
  id: string,
  change: Partial<Placement>,
): Promise<void> {
  await db.query(
    `update leasehold.placements p set (database, connection, trusted, login, location, migrations) =
       (select database, connection, trusted, login, location, migrations from jsonb_populate_record(p, $2))
     where id = $1`,
    [id, change],
  );
}

async function setTenancy(db: Queryable, key: string, { store, id }: Placement): Promise<void> {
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
