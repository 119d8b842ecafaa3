import { ConnectionStringError } from './error.ts';

type KeyValue = [key: string, value: string];

const URL_SCHEME = /^\s*(?:jdbc:)?postgres(?:ql)?(?:\+\w+)?:\/\//i;
const ENCODING_ADVICE = 'percent-encode any of / ? @ % in the user name, password and database';

/**
 * Splits a URL, a libpq string or a .NET string into its keys and values, in order.
 * pg-connection-string is not used: it parses only URLs, and it opens the files that a URL names.
 */
export function splitConnectionString(text: string): KeyValue[] {
  if (URL_SCHEME.test(text)) return splitUrl(text.replace(URL_SCHEME, '').trimEnd());
  if (!/^\s*[a-z][\w ]*=/i.test(text)) {
    throw new ConnectionStringError(
      'must look like postgres://user:password@host/database, "host=… dbname=…" or "Host=…;Database=…"',
    );
  }
  return isDotNet(text.trim()) ? splitDotNet(text.trim()) : splitLibpq(text.trim());
}

// Tells .NET syntax from libpq syntax by what follows the first value. A semicolon further on
// proves nothing, because it could be part of a password.
function isDotNet(text: string): boolean {
  const [key, rest] = splitAtFirst(text, '=');
  const value = rest.trimStart();
  if (/^('([^'\\]|\\.)*'|(?!["'])\S*[^\s;])\s+(host|port|user|dbname|sslmode)\s*=/.test(value))
    return false;
  return key.trim().includes(' ') || /^(\S*;|[^=;]*;|"|'([^']|'')*'\s*;)/.test(value);
}

/**
 * Replaces `{id}` with a tenant's id. The only character of an id that ever needs escaping is `:`,
 * and only in a URL.
 */
export function expandTenantId(text: string, id: string): string {
  const value = URL_SCHEME.test(text) ? encodeURIComponent(id) : id;
  return text.replaceAll('{id}', () => value);
}

function splitUrl(rest: string): KeyValue[] {
  const [, authority = '', database = '', query = ''] =
    /^([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(rest) ?? [];
  const at = authority.lastIndexOf('@');
  const [user, password] = splitAtFirst(authority.slice(0, Math.max(at, 0)), ':');
  const hostPart = authority.slice(at + 1);
  if (at >= 0 && hostPart.includes(',')) throw new ConnectionStringError('must name only one host');
  const hostAndPort = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/.exec(hostPart);
  const parameters = query
    .split('&')
    .filter(Boolean)
    .map((parameter) => splitAtFirst(parameter, '='));
  // An @ after the authority means that an unescaped / or ? in the password ended it early.
  const isCutShort =
    database.includes('@') ||
    parameters.some(
      ([key, value]) => /[@/]/.test(key) || (value.includes('@') && !/^(user|password)$/.test(key)),
    );
  if (!hostAndPort || isCutShort) {
    throw new ConnectionStringError(
      `is not a valid URL; check the host and port, put an IPv6 address in [ ], and ${ENCODING_ADVICE}`,
    );
  }
  const pairs: KeyValue[] = [
    ['user', user],
    ['password', password],
    ['host', hostAndPort[1] ?? hostAndPort[2] ?? ''],
    ['port', hostAndPort[3] ?? ''],
    ['dbname', database],
    ...parameters,
  ];
  try {
    return pairs.map(([key, value]) => [decodeURIComponent(key), decodeURIComponent(value)]);
  } catch {
    throw new ConnectionStringError(`has a % that starts no valid escape; ${ENCODING_ADVICE}`);
  }
}

function splitLibpq(text: string): KeyValue[] {
  const pair = /(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))(?:\s+|$)/gsy;
  return matchWhole(text, pair, "put a value with spaces in '…'").map(
    ([, key = '', quoted, bare = '']) => [key, (quoted ?? bare).replace(/\\(.)/gs, '$1')],
  );
}

function splitDotNet(text: string): KeyValue[] {
  const pair =
    /(\w[\w ]*)=\s*(?:"((?:[^"]|"")*)"\s*|'((?:[^']|'')*)'\s*|(?![\s"'])([^;]*))(?:;[;\s]*|$)/gy;
  return matchWhole(text, pair, 'put a value with a semicolon in "…"').map(
    ([, key = '', double, single, bare = '']) => [
      key,
      double?.replaceAll('""', '"') ?? single?.replaceAll("''", "'") ?? bare.trim(),
    ],
  );
}

function matchWhole(text: string, pair: RegExp, advice: string): RegExpExecArray[] {
  const matches = [...text.matchAll(pair)];
  if (matches.reduce((length, [match]) => length + match.length, 0) === text.length) return matches;
  throw new ConnectionStringError(`has a part that is not key=value, or an open quote; ${advice}`);
}

function splitAtFirst(text: string, separator: string): KeyValue {
  const at = text.indexOf(separator);
  return at < 0 ? [text, ''] : [text.slice(0, at), text.slice(at + 1)];
}
