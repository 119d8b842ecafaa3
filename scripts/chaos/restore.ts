import pg from 'pg';
import { eventually } from '../../test/support/app.ts';
import { dump } from '../../test/support/dump.ts';
import { ended } from './operations.ts';

/** Dumps the registry in the middle of a move, and lets the move finish. Gives the restore. */
export async function dumpDuringMove(db, admin, id) {
  // A move cannot copy while this table is locked.
  const holder = new pg.Client(db.superuserUrl);
  await holder.connect();
  let operation;
  let restore;
  try {
    await holder.query('begin; lock table leasehold_catalog.changes in share mode');
    operation = (await admin('POST', `/admin/tenants/${id}/move`, { mode: 'database' })).body;
    const attempts = () => db.sql('select from leasehold_moves.attempts').catch(() => []);
    await eventually(async () => (await attempts()).length > 0, 60_000);
    restore = await dump(db);
  } finally {
    await holder.end();
  }
  const { error } = await ended(admin, operation.id);
  if (error) throw new Error(`The move failed: ${error.message}`);
  return restore;
}

/**
 * Runs the commands that `doctor` prints, once the restored operations have ended. Gives the
 * findings that had one, and those that are left afterwards.
 */
export async function followDoctor(db, run) {
  const open = 'select from leasehold.operations where finished_at is null';
  await eventually(async () => (await db.sql(open)).length === 0, 120_000);
  const { findings } = (await run('doctor', '--json')).json;
  const attached = findings.filter(({ command }) => command);
  for (const { command } of attached) {
    const { status, stderr } = await run(...command.split(' ').slice(1));
    if (status !== 0) throw new Error(`${command} failed: ${stderr}`);
  }
  return { attached, findings: (await run('doctor', '--json')).json.findings };
}
