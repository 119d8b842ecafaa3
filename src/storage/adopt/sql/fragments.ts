import { KEY_SETTING } from '../../../postgres/adopted-binding.ts';

/** The schema in which an adopted database keeps what `adopt apply` has done to it. */
export const ADOPTION_SCHEMA = 'leasehold_adoption';

/** Keeps two runs of `apply` or `undo`, and an instance's repairs, from interleaving their steps. */
export const TAKE_TURN = `perform pg_advisory_xact_lock(hashtextextended('${ADOPTION_SCHEMA}', 0))`;

/** Changes a relation that each request watches, so that every instance checks the tables again. */
export const ANNOUNCE = 'grant select on leasehold_adoption.relations to public';

/** The options of a routine that depends on no setting of its caller's. */
export const ROUTINE =
  'language plpgsql set search_path = pg_catalog, pg_temp set quote_all_identifiers = off';

/** Selects each search view as `ev_class`, with its table as `searched`. */
export const SEARCH_VIEWS = `select distinct ev_class, refobjid as searched
          from pg_depend join pg_rewrite w on w.oid = objid join pg_class v on v.oid = ev_class
          where classid = 'pg_rewrite'::regclass and refclassid = 'pg_class'::regclass and refobjid <> ev_class
            and relnamespace = to_regnamespace('leasehold_adoption')`;

/** The default of a tenant column as PostgreSQL prints it. The group is the default that it had before. */
export const KEY_DEFAULT = `'^COALESCE[(]+NULLIF[(]current_setting[(]''${KEY_SETTING}''::text, true[)], ''''::text[)][^,]*, (.*)[)]$'`;

/** Whether the row of `pg_attrdef` is such a default. */
export const IS_KEY_DEFAULT = `pg_get_expr(adbin, adrelid) ~ ${KEY_DEFAULT}`;
