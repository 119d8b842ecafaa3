import t from 'tap';
import {
  assertAllowed,
  isRead,
  looksLikePlainRead,
} from '../../src/postgres/classify-statement.ts';
import { splitStatements } from '../../src/postgres/split-statements.ts';
import { withoutValues } from '../../src/postgres/without-values.ts';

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

t.test('logged SQL loses its comments, and has a limited length', async (t) => {
  t.equal(withoutValues({ text: 'select /* secret */ a -- secret' }), 'select  a ');
  t.equal(withoutValues({ text: `select ${'a'.repeat(5000)}` }).length, 2000);
});

t.test('an escape string keeps its escapes when it is continued on the next line', async (t) => {
  t.equal(withoutValues({ text: `select E'a'\n'\\' secret', b` }), 'select ?, b');
});

t.test('a lease refuses SQL that controls the transaction or the connection', async (t) => {
  const code = 'TRANSACTION_INVALID';
  for (const text of ['begin', 'start transaction', 'commit', 'end', 'rollback', 'abort'])
    t.throws(() => assertAllowed(text), { code, message: /cannot be sent as SQL/ }, text);
  for (const text of ['prepare p as select', 'deallocate all', 'discard all', 'copy t to stdout'])
    t.throws(() => assertAllowed(text), { code, message: /cannot be sent on a lease/ }, text);
  t.doesNotThrow(() => assertAllowed('rollback to savepoint mine'));
});

t.test('a semicolon in parentheses does not end a statement', async (t) => {
  const rule = 'create rule r as on insert to t do (notify a; notify b)';
  t.same(splitStatements(`${rule}; select 1`), [rule, 'select 1']);
});
