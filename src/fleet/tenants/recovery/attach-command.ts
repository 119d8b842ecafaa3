import { SHARED_SCHEMA } from '../../../storage/generated-names.ts';

export interface Whereabouts {
  key: string;
  /** Null for a host that only a connection string names. */
  server: string | null;
  /** Null for the one in the server's URL. */
  database: string | null;
  schema: string;
}

const forShell = (text: string): string =>
  /^[\w.:][\w.:-]*$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;

/** The command that makes a tenant serve from that copy. */
export function attachCommand(id: string, { key, server, database, schema }: Whereabouts): string {
  const words = ['leasehold tenants attach', forShell(id)];
  if (server === null) return `${words.join(' ')} --connection-string URL`;
  words.push('--server', forShell(server));
  if (schema === SHARED_SCHEMA) return `${words.join(' ')} --uid ${key}`;
  if (database !== null) words.push('--database', forShell(database));
  if (database === null || schema !== 'public') words.push('--schema', forShell(schema));
  return words.join(' ');
}
