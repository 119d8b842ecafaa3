import type { TenantCopy } from '../../../storage/catalog/copies-in.ts';
import { SHARED_SCHEMA } from '../../../storage/generated-names.ts';

/** Where a copy of a tenant's data is. `key` is the tenant's key. */
export interface CopyLocation {
  key: string;
  /** Null if the host is not a configured server, and is reached by a connection string. */
  server: string | null;
  /** Null for the database in the server's URL. */
  database: string | null;
  schema: string;
}

const shellQuote = (text: string): string =>
  /^[\w.:][\w.:-]*$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;

/** Returns the shell command that makes a tenant serve from that copy. */
export function attachCommand(id: string, { key, server, database, schema }: CopyLocation): string {
  const words = ['leasehold tenants attach', shellQuote(id)];
  if (server === null) return `${words.join(' ')} --connection-string URL`;
  words.push('--server', shellQuote(server));
  if (schema === SHARED_SCHEMA) return `${words.join(' ')} --uid ${key}`;
  if (database !== null) words.push('--database', shellQuote(database));
  if (database === null || schema !== 'public') words.push('--schema', shellQuote(schema));
  return words.join(' ');
}

/** `attachCommand` in backticks, for an error message. */
export const quotedAttachCommand = (id: string, { key, schema, placement }: TenantCopy): string =>
  `\`${attachCommand(id, { ...placement, key, schema })}\``;
