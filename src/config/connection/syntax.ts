import { ConnectionStringError } from './error.ts';

type Pair = [key: string, value: string];

const URL_SCHEME = /^\s*(?:jdbc:)?postgres(?:ql)?(?:\+\w+)?:\/\//i;
const ENCODE = 'percent-encode any of / ? @ % in the user name, password and database';

/**
 * Splits a URL, a libpq string or a .NET string into its keys and values, in order.
 * pg-connection-string knows only the first, and opens the files that one names while parsing it.
 */
export function splitConnectionString(text: string): Pair[] {
  if (URL_SCHEME.test(text)) return splitUrl(text.replace(URL_SCHEME, '').trimEnd());
  if (!/^\s*[a-z][\w ]*=/i.test(text)) {
    throw new ConnectionStringError(
      'must look like postgres://user:password@host/database, "host=… dbname=…" or "Host=…;Database=…"',
    );
  }
  return isDotNet(text.trim()) ? splitDotNet(text.trim()) : splitLibpq(text.trim());
}

// What follows the first value decides, as a later semicolon may be inside a password.
function isDotNet(text: string): boolean {
  const [key, rest] = cut(text, '=');
  const value = rest.trimStart();
  if (/^('([^'\\]|\\.)*'|(?!["'])\S*[^\s;])\s+(host|port|user|dbname|sslmode)\s*=/.test(value))
    return false;
  return key.trim().includes(' ') || /^(\S*;|[^=;]*;|"|'([^']|'')*'\s*;)/.test(value);
}

/** Puts a tenant's id in place of `{id}`. Of an id's characters only `:` is special, in a URL. */
export function expandTenantId(text: string, id: string): string {
  const value = URL_SCHEME.test(text) ? encodeURIComponent(id) : id;
  return text.replaceAll('{id}', () => value);
}

function splitUrl(rest: string): Pair[] {
  const [, authority = '', database = '', query = ''] =
    /^([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(rest) ?? [];
  const at = authority.lastIndexOf('@');
  const [user, password] = cut(authority.slice(0, Math.max(at, 0)), ':');
  const place = authority.slice(at + 1);
  if (at >= 0 && place.includes(',')) throw new ConnectionStringError('must name only one host');
  const hostAndPort = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/.exec(place);
  const parameters = query
    .split('&')
    .filter(Boolean)
    .map((parameter) => cut(parameter, '='));
  // An @ further on shows that a / or ? in the password ended the authority early.
  const isCutShort =
    database.includes('@') ||
    parameters.some(
      ([key, value]) => /[@/]/.test(key) || (value.includes('@') && !/^(user|password)$/.test(key)),
    );
  if (!hostAndPort || isCutShort) {
    throw new ConnectionStringError(
      `is not a valid URL; check the host and port, put an IPv6 address in [ ], and ${ENCODE}`,
    );
  }
  const pairs: Pair[] = [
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
    throw new ConnectionStringError(`has a % that starts no valid escape; ${ENCODE}`);
  }
}

function splitLibpq(text: string): Pair[] {
  const pair = /(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))(?:\s+|$)/gsy;
  return matchWhole(text, pair, "put a value with spaces in '…'").map(
    ([, key = '', quoted, bare = '']) => [key, (quoted ?? bare).replace(/\\(.)/gs, '$1')],
  );
}

function splitDotNet(text: string): Pair[] {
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

function cut(text: string, separator: string): Pair {
  const at = text.indexOf(separator);
  return at < 0 ? [text, ''] : [text.slice(0, at), text.slice(at + 1)];
}
