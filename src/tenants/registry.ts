import { randomBytes } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type { TenantPatch } from '../config/tenant-input.ts';
import { LeaseholdError } from '../errors.ts';
import { sqlStateOf } from '../postgres/database-errors.ts';
import { upgradeFormat } from '../postgres/formats.ts';
import type { Control, Queryable } from './control.ts';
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

export type NewTenant = Omit<TenantRecord, 'status' | 'seeded' | 'createdAt'>;
export type TenantChange = Partial<
  Pick<TenantRecord, 'name' | 'status' | 'aliases' | 'modules' | 'seeded'>
> & {
  /** Merged into the tenant's. Null removes one. */
  limits?: TenantPatch['limits'];
};

const PAGE = 500;

const SELECT = `
  select t.key, t.id, t.name, t.status, t.aliases, t.limits, t.modules, t.seeded,
    to_json(t.created_at) as "createdAt",
    (select json_object_agg(x.store, p) from leasehold.tenancies x
      join leasehold.placements p on p.id = x.placement where x.tenant = t.key) as placements
  from leasehold.tenants t`;

/**
 * The stored tenants and placements. It emits `change` for its own writes, in the words of the
 * notification that other instances get, so that this one need not wait for it.
 */
export class Registry extends EventEmitter<{ change: [subject: string] }> {
  readonly deployment: Deployment;
  readonly #control: Control;

  static async open(control: Control, secrets: Secrets): Promise<Registry> {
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

  private constructor(control: Control, deployment: Deployment) {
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

  /** A page of the active and suspended tenants, by id. `search` is any part of an id or name. */
  list(page: { after?: string; limit: number; search?: string }): Promise<TenantRecord[]> {
    return this.select(
      `t.status in ('active', 'suspended') and t.id > $1
        and strpos(lower(t.id || ' ' || t.name), lower($2)) > 0 order by t.id limit $3`,
      [page.after ?? '', page.search ?? '', page.limit],
    );
  }

  /** Every active and suspended tenant, by id, read a page at a time. */
  async *all(search?: string): AsyncGenerator<TenantRecord> {
    for (let after: string | undefined = ''; after !== undefined;) {
      const page: TenantRecord[] = await this.list({ after, limit: PAGE, search });
      yield* page;
      after = page[PAGE - 1]?.id;
    }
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
    await this.#control.query(
      `update leasehold.placements p set (database, connection, trusted, login, location, migrations) =
         (select database, connection, trusted, login, location, migrations from jsonb_populate_record(p, $2))
       where id = $1`,
      [id, change],
    );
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
