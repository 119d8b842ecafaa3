import { queryOne, type Query } from '../postgres/query.ts';
import { SERVER_IDENTITY } from '../postgres/server-identity.ts';

export interface ServerFacts {
  identity: string;
  standby: boolean;
  maxConnections: number;
  reserved: number;
}

export interface WalFacts {
  /** The same on a primary and its replicas. */
  system: string;
  paused: boolean;
  /** The WAL flushed by a primary, or replayed by a standby. */
  position: string;
}

export const probeServer = (read: Query): Promise<ServerFacts> =>
  queryOne(
    read,
    `select ${SERVER_IDENTITY} as identity, pg_is_in_recovery() as standby,
       current_setting('max_connections')::int as "maxConnections",
       current_setting('superuser_reserved_connections')::int
         + coalesce(current_setting('reserved_connections', true)::int, 0) as reserved`,
  );

/** Asked only where there are replicas: a hosted server may withhold these functions. */
export const probeWal = (read: Query): Promise<WalFacts> =>
  queryOne(
    read,
    `select (select system_identifier::text from pg_control_system()) as system,
       case when pg_is_in_recovery() then pg_is_wal_replay_paused() else false end as paused,
       (case when pg_is_in_recovery() then pg_last_wal_replay_lsn() else pg_current_wal_flush_lsn() end
         - '0/0')::text as position`,
  );
