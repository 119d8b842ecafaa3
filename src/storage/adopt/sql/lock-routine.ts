import { ROUTINE } from './fragments.ts';

/** With the wait for the other locks, this stays below two seconds. */
const LOCK_WAIT_MS = 1800;
const OTHER_LOCKS_WAIT_MS = 100;
const GIVE_UP_AFTER = '5 minutes';

export const LOCK_ROUTINE = `
  -- Runs "change" with the relation locked. Other sessions queue behind a wait for that lock, so it
  -- waits briefly, lets them through and tries again. It does not retry in a transaction that has
  -- written already, whose earlier locks would stay held meanwhile.
  create or replace procedure leasehold_adoption.with_lock(target regclass, change text)
  ${ROUTINE} set lock_timeout = 0 as $body$
  declare
    deadline timestamptz := clock_timestamp() + case when pg_current_xact_id_if_assigned() is null
      then interval '${GIVE_UP_AFTER}' else interval '0' end;
  begin
    loop
      begin
        set local lock_timeout = ${LOCK_WAIT_MS};
        if (select relkind in ('r', 'p') from pg_class where oid = target) then
          -- The first lock blocks no query, and makes autovacuum give way.
          execute format('lock table %1$s in share update exclusive mode; lock table only %1$s', target);
          set local lock_timeout = ${OTHER_LOCKS_WAIT_MS};
          execute format('lock table %s', target);
        end if;
        execute change;
        return;
      exception when lock_not_available or deadlock_detected then
        if clock_timestamp() >= deadline then
          raise lock_not_available using message = format(
            'Could not lock %s, because other transactions kept using it. End the long ones, and run this again.', target);
        end if;
      end;
      perform pg_sleep(1);
    end loop;
  end $body$;`;
