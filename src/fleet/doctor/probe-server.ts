import { SERVER_IDENTITY, readOne, type Read } from './look-at.ts';

export interface ServerFacts {
  identity: string;
  /** The same on a primary and its replicas. */
  system: string;
  standby: boolean;
  paused: boolean;
  /** The WAL flushed by a primary, or replayed by a standby. */
  position: string;
  maxConnections: number;
  reserved: number;
}

export const probeServer = (read: Read): Promise<ServerFacts> =>
  readOne(
    read,
    `select ${SERVER_IDENTITY} as identity, pg_is_in_recovery() as standby,
       (select system_identifier::text from pg_control_system()) as system,
       case when pg_is_in_recovery() then pg_is_wal_replay_paused() else false end as paused,
       (case when pg_is_in_recovery() then pg_last_wal_replay_lsn() else pg_current_wal_flush_lsn() end
         - '0/0')::text as position,
       current_setting('max_connections')::int as "maxConnections",
       current_setting('superuser_reserved_connections')::int
         + coalesce(current_setting('reserved_connections', true)::int, 0) as reserved`,
  );
