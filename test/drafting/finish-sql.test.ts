import t from 'tap';
import { finishSql } from '../../src/drafting/finish-sql.ts';

await t.test(
  'a draft loses its schema and gets warnings, and texts stay as they are',
  async (t) => {
    const text = `'see "public"."x"\ndrop table x'`;
    const sql = [
      `alter table "public"."memo" alter column "hint" set default ${text};`,
      `select pg_get_serial_sequence('"public"."memo"', 'id');`,
      'create function f() returns int as $$ table "public".log $$;',
      'drop table if exists "public"."old";',
    ];
    const finished = [
      `alter table "memo" alter column "hint" set default ${text};`,
      `select pg_get_serial_sequence('"memo"', 'id');`,
      'create function f() returns int as $$ table log $$;',
      '-- This loses data.',
      'drop table if exists "old";',
    ];
    t.equal(finishSql(sql.join('\n')), finished.join('\n'));
  },
);
