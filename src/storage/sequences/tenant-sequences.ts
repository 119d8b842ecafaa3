import { objectsIn } from '../../postgres/search-path.ts';

/** Selects the `relation` and `number` of each column that owns the sequence or has it in its own or its domain's default. */
export const columnsUsing = (sequence: string): string => `
  select refobjid as relation, refobjsubid as number from pg_depend
  where classid = 'pg_class'::regclass and objid = ${sequence} and refclassid = 'pg_class'::regclass and deptype in ('a', 'i')
  union select adrelid, adnum from pg_depend, lateral (select adrelid, adnum from pg_attrdef where oid = objid offset 0) a
  where refclassid = 'pg_class'::regclass and refobjid = ${sequence} and classid = 'pg_attrdef'::regclass
  union select typed.* from pg_depend domain, lateral (
    select objid, objsubid from pg_depend where refclassid = 'pg_type'::regclass and refobjid = domain.objid
      and classid = 'pg_class'::regclass and (select relkind in ('r', 'p') from pg_class where oid = objid) offset 0) typed
  where refclassid = 'pg_class'::regclass and refobjid = ${sequence} and classid = 'pg_type'::regclass
    and (select typdefault ~ '^nextval\\(.*::regclass\\)$' from pg_type where oid = domain.objid)`;

/**
 * Selects the `pg_class` row of each sequence in the schema `$1` that tenants draw from. That is
 * every sequence but those that only global tables use, and those that the owner does not own.
 */
export const TENANT_SEQUENCES = `
  select s.* from (${objectsIn('$1::text')}) o, lateral (
    select oid, relname, relkind, relowner, relacl from pg_class where oid = objid offset 0) s
  where classid = 'pg_class'::regclass and relkind = 'S' and not in_extension and pg_has_role(relowner, 'usage')
    and (select bool_or(exists (select from pg_attribute where attrelid = relation and attname = 'tenant_id'))
      from (${columnsUsing('s.oid')}) users) is not false`;

/** An SQL expression for the options that decide which numbers the sequence gives, as text. */
export const sequenceOptions = (sequence: string): string =>
  `(select concat_ws(' ', seqincrement, seqmin, seqmax, seqcycle) from pg_sequence where seqrelid = ${sequence})`;
