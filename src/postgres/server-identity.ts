/** SQL for a text that identifies a running server, whatever host name it is reached by. */
export const SERVER_IDENTITY = `extract(epoch from pg_postmaster_start_time())::text`;
