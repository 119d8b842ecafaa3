import { deepStrictEqual } from 'node:assert';
import { inspect } from 'node:util';
import { raw, Utils } from '@mikro-orm/core';
import * as fc from 'fast-check';
import { compileQuery } from 'leasehold';
import t from 'tap';
import { CALLS, changes, condition, Operand, specimen } from './specimen-arbitraries.ts';
import { Code, idOf, Keeper, Label, rowOf, Specimen, startSpecimens } from './specimens.ts';

// For a longer search: AGREEMENT_SEED=7 AGREEMENT_RUNS=5000 npm test -- --timeout=900 <this file>
const SEED = Number(process.env.AGREEMENT_SEED ?? 1);
const RUNS = Number(process.env.AGREEMENT_RUNS ?? 120);
const ROWS = 12;

const ZONES = [
  { ofProcess: 'America/New_York', ofDatabase: 'UTC' },
  { ofProcess: 'Asia/Kolkata', ofDatabase: 'America/Los_Angeles' },
];

/** Copies `node`, with `replace(operand, key)` for each operand. A list's items have no key. */
function substitute(node, replace, key?) {
  if (node instanceof Operand) return replace(node, key);
  if (Array.isArray(node)) return node.map((item) => substitute(item, replace));
  if (!Utils.isPlainObject(node)) return node;
  const entries = Object.entries(node).map(([name, each]) => [
    name,
    substitute(each, replace, name),
  ]);
  return Object.fromEntries(entries);
}

/** Compiles `build(em, node)` with a parameter for each operand. Gives `(em, call) => rows`. */
function compile(node, build) {
  const operands = [];
  const query = compileQuery((em, params) => {
    const place = (operand) =>
      operand.inline ? operand.values[0] : params[operands.indexOf(operand)];
    return build(em, substitute(node, place));
  });
  substitute(node, (operand) => operands.push(operand));
  return (em, call) => query(em, { ...operands.map(({ values }) => values[call]) });
}

/** The condition as `em.find` gets it in one call. */
const withValues = (node, call) =>
  substitute(node, ({ values, inline }, key) => {
    if (inline) return values[0];
    // The one documented exception: a null parameter is SQL's null, and so is equal to nothing.
    // `em.find` would turn it into `is null`.
    const isEquality = key === '$eq' || (key !== undefined && !key.startsWith('$'));
    return isEquality && values[call] === null ? raw('null') : values[call];
  });

async function fillTables(em, seed) {
  const codes = ['x', 'y', "z'?"].map((text) => new Code(text));
  for (const [index, name] of ['a', 'b', 'c'].entries()) {
    const details = { s: name, n: index, b: index === 1 };
    await em.insert(Keeper, { id: idOf(index + 1), name, badgeCode: codes[index], details });
    await em.insert(Label, { id: codes[index], name });
  }
  const rows = await fc.sample(specimen, { seed, numRuns: ROWS });
  for (const [position, data] of rows.entries()) {
    const id = idOf(position);
    await em.insert(Specimen, { ...data, id, position });
    for (const { text } of codes.filter((_, bit) => position & (1 << bit))) {
      const link = 'insert into specimen_labels (specimen_id, label_id) values (?, ?)';
      await em.execute(link, [id, `code:${text}`]);
    }
  }
}

const check = (arbitrary, seed, numRuns, predicate) =>
  fc.assert(fc.asyncProperty(arbitrary, predicate), { seed, numRuns, includeErrorInReport: true });

const show = (value) => inspect(value, { depth: null, compact: true, breakLength: Infinity });

for (const [index, { ofProcess, ofDatabase }] of ZONES.entries()) {
  await t.test(`with the process in ${ofProcess} and the database in ${ofDatabase}`, async (t) => {
    process.env.TZ = ofProcess;
    const seed = SEED * ZONES.length + index;
    const asTenant = await startSpecimens(t, ofDatabase);
    await asTenant((em) => fillTables(em, seed));
    const orderBy = { position: 'asc' };

    await t.test('a compiled query finds the rows and the values that em.find does', async (t) => {
      const counts = { calls: 0, compared: 0, selective: 0 };
      await check(condition, seed, RUNS, (where) =>
        asTenant(async (em) => {
          // Rows are flat, so a join with a collection would repeat them.
          const query = compile(where, (em, where) =>
            em.qb(Specimen).select('*', true).where(where).orderBy(orderBy),
          );
          for (let call = 0; call < CALLS; call++) {
            counts.calls++;
            const given = withValues(where, call);
            const finding = em.fork().find(Specimen, given, { orderBy });
            const found = await finding.catch(() => undefined);
            // Where the ORM fails, there is no answer to agree with.
            if (!found) continue;
            counts.compared++;
            if (found.length > 0 && found.length < ROWS) counts.selective++;
            const rows = await query(em, call);
            const positions = (all) => [...new Set(all.map(({ position }) => position))];
            deepStrictEqual(positions(rows), positions(found), `Other rows for ${show(given)}`);
            deepStrictEqual(rows, found.map(rowOf));
          }
        }),
      );
      t.comment(show(counts));
      t.ok(counts.compared > counts.calls * 0.8, 'the ORM answered most calls');
      t.ok(counts.selective > counts.calls * 0.3, 'many conditions told rows apart');
    });

    await t.test('a compiled write stores what the ORM stores', async (t) => {
      let next = ROWS;
      await check(fc.tuple(changes, fc.boolean()), seed, Math.ceil(RUNS / 5), ([data, inserts]) =>
        asTenant(async (em) => {
          const ids = Array.from({ length: CALLS }, () => idOf(next++));
          const id = new Operand(ids, false);
          const write = compile({ id, data }, (em, { id, data }) => {
            const builder = em.qb(Specimen);
            return inserts ? builder.insert({ ...data, id }) : builder.update(data).where({ id });
          });
          for (let call = 0; call < CALLS; call++) {
            const values = substitute(data, (operand) => operand.values[call]);
            const twin = idOf(next++);
            if (inserts) {
              await em.insert(Specimen, { ...values, id: twin });
            } else {
              for (const id of [ids[call], twin]) await em.insert(Specimen, { id, blank: 'old' });
              await em.nativeUpdate(Specimen, { id: twin }, values);
            }
            await write(em, call);
            const read = `select to_jsonb(s) - 'id' as row from specimens s where id = ?`;
            deepStrictEqual(await em.execute(read, [ids[call]]), await em.execute(read, [twin]));
          }
        }),
      );
      t.pass();
    });
  });
}
