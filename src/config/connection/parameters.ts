import { isIP } from 'node:net';
import { didYouMean } from '../validate/did-you-mean.ts';
import { splitConnectionString } from './syntax.ts';
import { ConnectionStringError } from './error.ts';

export const MAX_CONNECTION_STRING_LENGTH = 8192;

/** PostgreSQL truncates the name of a database, schema or role to this length. */
export const MAX_IDENTIFIER_BYTES = 63;

const DEFAULT_PORT = '5432';
const MAX_PORT = 65_535;

const SSL_MODES = [
  'disable',
  'allow',
  'prefer',
  'require',
  'verify-ca',
  'verify-full',
  'no-verify',
] as const;

/** libpq's parameter names, each with its other spellings in lower case and without separators. */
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
type ParameterName = keyof typeof SPELLINGS;

const NAME_BY_SPELLING = new Map(
  Object.entries(SPELLINGS).flatMap(([name, others]) =>
    [name, ...others].map((spelling) => [spelling, name as ParameterName] as const),
  ),
);

/**
 * Parameters that are refused, because ignoring one could connect to another server, or less
 * securely, than the string asks for.
 */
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
/** Real parameters of other drivers, which must not be mistaken for misspellings of ours. */
const LOOKALIKES = ['sslsni', 'pool'];

/** The parameters of a connection string, under libpq's names. */
export interface ConnectionParameters extends Partial<
  Record<Exclude<ParameterName, 'port'>, string>
> {
  port: number;
  sslmode?: (typeof SSL_MODES)[number];
}

/** Parses and checks a connection string in any supported syntax. Opens no files. */
export function readConnectionParameters(text: string, trusted: boolean): ConnectionParameters {
  if (text.length > MAX_CONNECTION_STRING_LENGTH) {
    refuse(`is longer than ${MAX_CONNECTION_STRING_LENGTH} characters`);
  }
  const given: Partial<Record<ParameterName, string>> = {};
  for (const [typed, value] of splitConnectionString(text)) {
    if (value.includes('\0')) refuse('holds a NUL character');
    const key = fold(typed);
    const name = NAME_BY_SPELLING.get(key);
    if (!name) checkIgnorable(key, value);
    else if (value !== '') given[name] = value;
  }

  // Npgsql allows `Host=name:port`.
  const [, host = given.host, port = given.port ?? DEFAULT_PORT] =
    /^(\[.+\]|[^:/]+):(\d+)$/.exec(given.host ?? '') ?? [];
  if (host?.includes(',')) refuse('must name only one host');
  if (!/^\d+$/.test(port) || Number(port) < 1 || Number(port) > MAX_PORT) {
    refuse(`must have a port from 1 to ${MAX_PORT}`);
  }
  const parameters = {
    ...given,
    host: readHost(host),
    port: Number(port),
    sslmode: readSslMode(given),
  };
  for (const name of ['dbname', 'user'] as const) {
    // These names appear in messages and logs, so a password must not end up inside one.
    if (/(password|pwd)\s*=/i.test(given[name] ?? ''))
      refuse('lacks a separator before its password');
    // PostgreSQL truncates longer names, so two tenants could end up in the same database.
    if (Buffer.byteLength(given[name] ?? '') > MAX_IDENTIFIER_BYTES) {
      refuse(`has a ${name} longer than ${MAX_IDENTIFIER_BYTES} bytes`);
    }
  }
  if (!trusted) checkUntrusted(parameters);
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
}: Partial<Record<ParameterName, string>>): ConnectionParameters['sslmode'] {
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

/** Throws unless an unknown parameter is safe to ignore. */
function checkIgnorable(key: string, value: string): void {
  if (UNSUPPORTED.includes(key)) refuse(`sets ${key}, which is not supported`);
  // Neon's `endpoint` option is safe to ignore: TLS sends the server the same name through SNI.
  if (key === 'options' && !/^((endpoint|project)=[\w-]+)?$/.test(value)) {
    refuse('sets options, which is not supported; use ALTER ROLE … SET');
  }
  if (SCHEMA_KEYS.includes(key) && value !== 'public') {
    refuse('chooses a schema; give the tenant a "schema" on a configured server instead');
  }
  const meant = LOOKALIKES.includes(key)
    ? undefined
    : didYouMean(key, [...NAME_BY_SPELLING.keys()]);
  if (meant) refuse(`has an unknown parameter; did you mean "${NAME_BY_SPELLING.get(meant)}"?`);
}

/** An untrusted string must not use this machine's defaults, sockets or files. */
function checkUntrusted({ host, user, sslrootcert, sslcert, sslkey }: ConnectionParameters): void {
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
