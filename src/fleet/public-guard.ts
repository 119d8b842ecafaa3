import pg from 'pg';
import { needsNoTransaction, sqlStateOf } from '../postgres/database-errors.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { objectsIn, PUBLIC_SHADOWS } from '../postgres/search-path.ts';
import { inTransaction } from './owner-client.ts';

/** A statement met a shadow where it expected a table, or would drop what others use or own. */
const MET_SOMETHING_ELSE = ['42809', '2BP01', '42501'];

/** The shadows, and what in `public` is of a kind that has none. */
const WATCHED = `
  with shadows as (
    select objid as oid from (${objectsIn(`'${PUBLIC_SHADOWS}'`)}) o
  )
  select array(table shadows union all
      select unnest(array[typrelid, typarray]) from pg_type where oid in (table shadows))::text as shadows,
    array(select objid from (${objectsIn(`'public'`)}) o
      where not in_extension and classid not in ('pg_class'::regclass, 'pg_type'::regclass))::text as others`;

const CATALOGS =
  'type proc collation conversion operator opclass opfamily statistic_ext ts_config ts_dict'.split(
    ' ',
  );

/** Changes when one of those objects is dropped, altered or commented on, or a shadow is used. */
const FINGERPRINT = `
  select count(*) || ':' || coalesce(sum(hashtext(mark)), 0) as value from (
    ${CATALOGS.map((name) => `select xmin::text from pg_${name} where oid = any ($1::oid[] || $2::oid[])`).join(' union all ')}
    union all select xmin::text from pg_ts_config_map where mapcfg = any ($2)
    union all select xmin::text from pg_description where objoid = any ($1 || $2)
    union all select objid::text from pg_depend where deptype = 'n' and refobjid = any ($1)
      and refclassid in ('pg_type'::regclass, 'pg_proc'::regclass, 'pg_class'::regclass)
    union all select relation || mode from pg_locks where pid = pg_backend_pid() and relation = any ($1)
  ) marks (mark)`;

/**
 * Guards a migration that needs the extensions in `public`, while `public` holds other things too.
 * A statement that meets one of those is undone, and run again without `public` on the search path.
 * It then does just what it would do if the thing were not there.
 */
export class PublicGuard {
  readonly #client: OwnerSession;
  readonly #schema: string;
  readonly #watched: string[];

  /** Undefined if `public` holds only extensions. The shadows must be up to date. */
  static async of(client: OwnerSession, schema: string): Promise<PublicGuard | undefined> {
    const { rows } = await client.query<{ shadows: string; others: string }>(WATCHED);
    const watched = rows.flatMap(({ shadows, others }) => [shadows, others]);
    return watched.some((oids) => oids !== '{}')
      ? new PublicGuard(client, schema, watched)
      : undefined;
  }

  private constructor(client: OwnerSession, schema: string, watched: string[]) {
    this.#client = client;
    this.#schema = schema;
    this.#watched = watched;
  }

  /** `command` is the statement's first word. The search path may be left without `public`. */
  async run<T>(command: string, statement: () => Promise<T>): Promise<T> {
    if (this.#client.inTransaction) return this.#inSavepoint(statement);
    try {
      return await inTransaction(this.#client, () => this.#inSavepoint(statement));
    } catch (error) {
      if (!needsNoTransaction(error)) throw error;
      return this.#outsideTransaction(command, statement);
    }
  }

  async #inSavepoint<T>(statement: () => Promise<T>): Promise<T> {
    const client = this.#client;
    await client.query('savepoint leasehold_guard');
    const before = await this.#fingerprint();
    try {
      const result = await statement();
      if ((await this.#fingerprint()) === before) {
        await client.query('release leasehold_guard');
        return result;
      }
    } catch (error) {
      if (!MET_SOMETHING_ELSE.includes(sqlStateOf(error) ?? '')) throw error;
    }
    await client.query('rollback to leasehold_guard; release leasehold_guard');
    await this.#leavePublic();
    return statement();
  }

  /** Nothing can be undone here. `drop index concurrently` is spared a try, as it needs no extension. */
  async #outsideTransaction<T>(command: string, statement: () => Promise<T>): Promise<T> {
    if (command !== 'drop') {
      const before = await this.#fingerprint();
      try {
        const result = await statement();
        if ((await this.#fingerprint()) === before) return result;
        throw new Error('A statement names a type or function that only the schema public has.');
      } catch (error) {
        if (!MET_SOMETHING_ELSE.includes(sqlStateOf(error) ?? '')) throw error;
        await this.#leavePublic().catch(() => Promise.reject(error as Error));
        return statement();
      }
    }
    await this.#leavePublic();
    return statement();
  }

  async #leavePublic(): Promise<void> {
    await this.#client.query(`select set_config('search_path', $1, false)`, [
      pg.escapeIdentifier(this.#schema),
    ]);
  }

  async #fingerprint(): Promise<string | undefined> {
    const { rows } = await this.#client.query<{ value: string }>(FINGERPRINT, this.#watched);
    return rows[0]?.value;
  }
}
