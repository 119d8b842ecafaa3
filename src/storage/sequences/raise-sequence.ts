import pg from 'pg';
import { LeaseholdError } from '../../errors.ts';
import { isLockTimeout } from '../../postgres/database-errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { retry } from '../../scheduling/retry.ts';
import type { Sequence } from './describe-sequences.ts';

/*
 * Other tenants draw from a shared sequence while it is raised. If they got past the goal between a
 * look at the sequence and `setval`, it would be set back and give their ids again. So a short way
 * is covered by drawing numbers, which needs no lock, and a long way by `setval` under a lock.
 */

/** Drawing this many numbers takes less than a second. */
const MAX_DRAWS = 1_000_000n;
/** Other tenants' inserts queue up behind the wait for the lock, so it is short and is repeated. */
const LOCK_WAIT_MS = 200;
const WAIT_LIMIT_MS = 60_000;

export interface Raise {
  sequence: Sequence;
  /** Where the sequence was last seen. Like `goal`, it is multiplied by the sequence's `sign`. */
  reached: bigint;
  goal: bigint;
}

/** Advances the sequence to `goal`, unless it is further by now. No transaction may be open. */
export async function raiseSequence(client: OwnerSession, raise: Raise): Promise<void> {
  const { sequence, reached, goal } = raise;
  const draws = (goal - reached) / sequence.step;
  const isOnAStep = reached + draws * sequence.step === goal;
  await (isOnAStep && draws <= MAX_DRAWS ? draw(client, raise, draws) : jump(client, raise));
}

async function draw(client: OwnerSession, { sequence, goal }: Raise, draws: bigint): Promise<void> {
  const { sql, sign } = sequence;
  // It stops at the goal, because two moves that each drew the whole way could use the sequence up.
  await client.query(`discard sequences;
    select from (select nextval(${pg.escapeLiteral(sql)}) as drawn from (select generate_series(1, ${draws})) times) numbers
    where drawn ${sign > 0n ? '>=' : '<='} ${sign * goal} limit 1`);
}

async function jump(client: OwnerSession, { sequence, goal }: Raise): Promise<void> {
  const { name, sql, role, sign, step } = sequence;
  // LOCK refuses sequences. Giving one to its own owner changes nothing, and takes the lock.
  const text = `set local lock_timeout = ${LOCK_WAIT_MS};
    alter sequence ${sql} owner to ${role};
    select setval(${pg.escapeLiteral(sql)}, ${sign * goal}) from ${sql}
    where ${sign} * last_value::numeric - case when is_called then 0 else ${step} end < ${goal}`;
  try {
    await retry({ forMs: WAIT_LIMIT_MS, when: isLockTimeout }, () => client.query(text));
  } catch (cause) {
    if (!isLockTimeout(cause)) throw cause;
    throw new LeaseholdError(
      'CONFLICT',
      `The sequence ${name} could not be raised in ${WAIT_LIMIT_MS / 1000} s, because a ` +
        'transaction that has used it stays open. Try again when that has ended.',
      { cause },
    );
  }
}
