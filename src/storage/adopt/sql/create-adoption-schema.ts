import { CHANGE_ROUTINES } from './change-routines.ts';
import { TAKE_TURN } from './fragments.ts';
import { GRANT_ROUTINES } from './grant-routines.ts';
import { GUARD_ROUTINES } from './guard-routines.ts';
import { LOCK_ROUTINE } from './lock-routine.ts';
import { TABLES } from './tables.ts';

/**
 * Creates `leasehold_adoption`, or brings its routines up to date. It is one statement, is safe to
 * repeat, and names no role, so that a team's migration tool can run it on any deployment.
 */
export const CREATE_ADOPTION_SCHEMA = `do $leasehold$ begin
  ${TAKE_TURN};
${[TABLES, GUARD_ROUTINES, LOCK_ROUTINE, GRANT_ROUTINES, CHANGE_ROUTINES].join('\n')}
end $leasehold$`;
