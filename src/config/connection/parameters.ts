import { isIP } from 'node:net';
import { didYouMean } from '../validate/did-you-mean.ts';
import { splitConnectionString } from './syntax.ts';
import { ConnectionStringError } from './error.ts';

export const MAX_CONNECTION_STRING_LENGTH = 8192;

const SSL_MODES = [
  'disable',
  'allow',
  'prefer',
  'require',
  'verify-ca',
  'verify-full',
  'no-verify',
] as const;

/** libpq's names, each with its other spellings in lower case and without separators. */
const SPELLINGS = {
  host: ['server', 'datasource'],
  port: [],
  dbname: ['database', 'db', 'initialcatalog'],
  user: ['username', 'userid', 'uid'],
  password: ['pwd', 'psw'],
  sslmode: [],
  ssl: [],
  sslrootcert: ['rootcertificate'],
  sslcert: ['sslcertificate'],
  sslkey: [],
  sslpassword: [],
};
type Name = keyof typeof SPELLINGS;

const NAMES = new Map(
  Object.entries(SPELLINGS).flatMap(([name, others]) =>
    [name, ...others].map((spelling) => [spelling, name as Name] as const),
  ),
);

/** To ignore one of these would be to connect elsewhere, or less safely, than the string asks. */
const UNSUPPORTED = [
  'hostaddr',
  'passfile',
  'service',
  'sslaccept',
  'sslcrl',
  'sslcrldir',
  'requirepeer',
  'requiressl',
  'replication',
];
const SCHEMA_KEYS = ['schema', 'searchpath', 'currentschema'];
/** Real parameters of other drivers that look like a misspelling of ours. */
const LOOKALIKES = ['sslsni', 'pool'];

/** What a connection string says, under libpq's names. */
export interface ConnectionParameters extends Partial<Record<Exclude<Name, 'port'>, string>> {
  port: number;
  sslmode?: (typeof SSL_MODES)[number];
}

/** Reads and checks a connection string in any syntax, without touching a file. */
export function readConnectionParameters(text: string, trusted: boolean): ConnectionParameters {
  if (text.length > MAX_CONNECTION_STRING_LENGTH) {
    refuse(`is longer than ${MAX_CONNECTION_STRING_LENGTH} characters`);
  }
  const given: Partial<Record<Name, string>> = {};
  for (const [typed, value] of splitConnectionString(text)) {
    if (value.includes('\0')) refuse('holds a NUL character');
    const key = fold(typed);
    const name = NAMES.get(key);
    if (!name) checkIgnorable(key, value);
    else if (value !== '') given[name] = value;
  }

  // Npgsql takes the port after the host.
  const [, host = given.host, port = given.port ?? '5432'] =
    /^(\[.+\]|[^:/]+):(\d+)$/.exec(given.host ?? '') ?? [];
  if (host?.includes(',')) refuse('must name only one host');
  if (!/^\d+$/.test(port) || Number(port) < 1 || Number(port) > 65535) {
    refuse('must have a port from 1 to 65535');
  }
  const parameters = {
    ...given,
    host: readHost(host),
    port: Number(port),
    sslmode: readSslMode(given),
  };
  for (const name of ['dbname', 'user'] as const) {
    // Names are shown in messages and logs.
    if (/(password|pwd)\s*=/i.test(given[name] ?? ''))
      refuse('lacks a separator before its password');
    // PostgreSQL would cut it short, so two tenants' names could lead to one database.
    if (Buffer.byteLength(given[name] ?? '') > 63) refuse(`has a ${name} longer than 63 bytes`);
  }
  if (!trusted) checkSelfContained(parameters);
  return parameters;
}

function readHost(host: string | undefined): string | undefined {
  if (host === undefined || host.startsWith('/')) return host;
  const bare = host.replace(/^\[(.*)\]$/, '$1');
  if (isIP(bare)) return bare;
  if (!/^\w[\w.-]*$/.test(host))
    refuse('must name a host, an IP address or the folder of a socket');
  return host.toLowerCase();
}

function readSslMode({
  sslmode,
  ssl,
}: Partial<Record<Name, string>>): ConnectionParameters['sslmode'] {
  // node-postgres and JDBC both check the certificate for ssl=true.
  const typed = fold(
    sslmode ?? ssl?.replace(/^(true|1)$/i, 'verify-full').replace(/^(false|0)$/i, 'disable') ?? '',
  );
  if (typed === '') return undefined;
  return (
    SSL_MODES.find((mode) => fold(mode) === typed) ??
    refuse(`must have one of these as its sslmode: ${SSL_MODES.join(', ')}`)
  );
}

function checkIgnorable(key: string, value: string): void {
  if (UNSUPPORTED.includes(key)) refuse(`sets ${key}, which is not supported`);
  // Neon's endpoint option repeats what TLS tells the server anyway.
  if (key === 'options' && !/^((endpoint|project)=[\w-]+)?$/.test(value)) {
    refuse('sets options, which is not supported; use ALTER ROLE … SET');
  }
  if (SCHEMA_KEYS.includes(key) && value !== 'public') {
    refuse('chooses a schema; give the tenant a "schema" on a configured server instead');
  }
  const meant = LOOKALIKES.includes(key) ? undefined : didYouMean(key, [...NAMES.keys()]);
  if (meant) refuse(`has an unknown parameter; did you mean "${NAMES.get(meant)}"?`);
}

function checkSelfContained({
  host,
  user,
  sslrootcert,
  sslcert,
  sslkey,
}: ConnectionParameters): void {
  if (host === undefined || user === undefined) refuse('must name a host and a user');
  if (host.startsWith('/')) refuse('cannot name a socket when it arrives over HTTP');
  if (sslcert ?? sslkey ?? (sslrootcert !== undefined && sslrootcert !== 'system')) {
    refuse('cannot name a file when it arrives over HTTP; set connections.ca for a private CA');
  }
}

function fold(word: string): string {
  return word.toLowerCase().replace(/[\s_-]/g, '');
}

function refuse(reason: string): never {
  throw new ConnectionStringError(reason);
}
