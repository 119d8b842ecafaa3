import pg from 'pg';
import { awkward, vault } from './awkward.ts';

// The modules of an instance that kills itself just after it has sent the statement DIE_AT names.
const { query } = pg.Client.prototype;
pg.Client.prototype.query = function (statement, ...rest) {
  const result = query.call(this, statement, ...rest);
  if (new RegExp(process.env.DIE_AT).test(statement.text ?? statement))
    process.kill(process.pid, 'SIGKILL');
  return result;
};

export default [awkward, vault];
