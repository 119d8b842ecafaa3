import t from 'tap';
import { namedRelations } from '../../src/postgres/named-relations.ts';

const CASES = {
  'select "a0".* from "a" as "a0" left join "s"."b" as "b1" on "a0"."from" = $1': '"a" "s"."b"',
  'select x, y from a, only b bb, lateral f(x, y), (select p, q from c) d, e order by x, y':
    'a b c e',
  'select * from (a join b using (x, y)), ((c cross join d)) where x in (select y from a)':
    'a b c d',
  'select * from a join b on x = any(array[y, z]), c group by x, y': 'a b c',
  'select extract(year from x), trim(both from y), x is distinct from z from a for update of a':
    'a',
  "select 'from b' /* from c */ from a union select x, y from d limit $1": 'a d',
  'with a as (select * from a), b (x) as materialized (table c) select * from a, b, "d"': 'a c "d"',
  'with recursive r as (select 1 from a union select 1 from r) select * from r': 'a',
  'select * from (with w as (select 1) select * from w) x, unnest($1) with ordinality, w': 'w',
  'insert into a (x, y) values ($1, $2), ($3, $4) on conflict (x) do update set x = 1, y = 2': 'a',
  'insert into a select x, y from b returning x, y': 'a b',
  'update only a set x = $1, y = $2 from b, c where z = $3': 'a b c',
  'with gone as (delete from a using b, c returning x, y) update d set x = 1': 'a b c d',
  'merge into a using b on x = $1 when matched then update set x = 1, y = 2': 'a b',
  'select $1::timestamp with time zone, * from (values (1), (2)) v': '',
};

for (const [sql, relations] of Object.entries(CASES))
  t.equal(namedRelations(sql).join(' '), relations, sql);
