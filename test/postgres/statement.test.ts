import t from 'tap';
import { isRead, looksLikePlainRead, withoutValues } from '../../src/postgres/statement.ts';

t.test('a read that calls an unknown function is not tried read-only', async (t) => {
  for (const text of [
    'select "p"."id" from "products" as "p" where "p"."id" in ($1) limit $2',
    `select count(*), coalesce(sum("update"), 0) from t where note = 'delete(me)'`,
  ]) {
    t.ok(looksLikePlainRead(text), text);
  }
  for (const text of [
    `select set_config('a', 'b', false)`,
    'select "set_config"($1, $2, false)',
    'select public.count(1)',
    'select * into temp loot from t',
    'with gone as (delete from t returning *) select * from gone',
    'declare c cursor with hold for select 1',
    'set x = 1',
  ]) {
    t.notOk(looksLikePlainRead(text), text);
  }
});

t.test('a read is told from a write past comments and brackets', async (t) => {
  t.ok(isRead('/* delete */ -- update\n (select 1)'));
  t.ok(isRead(`with t as (select 'insert') select * from t`));
  t.notOk(isRead('with t as (select 1) update x set y = 1'));
});

t.test('a statement with a value of many megabytes is classified and logged', async (t) => {
  const text = `with t as (select '${'x'.repeat(12e6)}''delete') select * from t`;
  t.ok(isRead(text));
  t.equal(withoutValues({ text }), 'with t as (select ?) select * from t');
});

t.test('logged SQL loses its strings and numbers', async (t) => {
  const text = `select a1, $1, 'it''s', E'\\'x', $q$ y $q$, 4.5 from t where b = 'cut`;
  t.equal(withoutValues({ text }), 'select a1, $1, ?, ?, ?, ? from t where b = ?');
});
