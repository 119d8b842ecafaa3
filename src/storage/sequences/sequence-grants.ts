import { objectsIn } from '../../postgres/search-path.ts';
import { TENANT_SEQUENCES } from './tenant-sequences.ts';

const LOGIN = '(select oid from pg_roles where rolname = $2)';

/**
 * Selects the `sql` that lets the login `$2` call `nextval` in the schema `$1`, and not `setval`.
 * That needs UPDATE, which the owner's default privileges may have granted.
 */
export const SEQUENCE_GRANTS = `
  select format('grant usage on sequence %I.%I to %I', $1::text, relname, $2::name) as sql from (${TENANT_SEQUENCES}) s
  where not exists (select from aclexplode(relacl) where grantee = ${LOGIN} and privilege_type = 'USAGE')

  union all select format('revoke update on sequence %I.%I from public, %I', $1::text, relname, $2::name)
  from (${objectsIn('$1::text')}) o, lateral (select relname, relkind, relowner, relacl from pg_class where oid = objid offset 0) s
  where classid = 'pg_class'::regclass and relkind = 'S' and not in_extension and pg_has_role(relowner, 'usage')
    and exists (select from aclexplode(relacl) where grantee in (0, ${LOGIN}) and privilege_type = 'UPDATE')`;
