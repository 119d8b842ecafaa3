// Copied into a released project and preloaded, to hold operations at a known step until the
// process is killed. Each line on standard input is a piece of SQL. The next statement that
// contains it is never sent and never answered.
import { createInterface } from 'node:readline';
import pg from 'pg';

let awaited;
createInterface({ input: process.stdin }).on('line', (line) => {
  awaited = line;
  console.log(`awaiting ${line}`);
});

const { query } = pg.Client.prototype;
pg.Client.prototype.query = function (statement, ...rest) {
  const text = typeof statement === 'string' ? statement : statement.text;
  if (!awaited || !text?.includes(awaited)) return query.call(this, statement, ...rest);
  console.log(`stalled at ${awaited}`);
  awaited = undefined;
  return new Promise(() => {});
};
