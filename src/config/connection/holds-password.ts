import { unescape } from 'node:querystring';

const CONNECTION_STRINGS = [
  // postgres://user:password@host
  /:\/\/[^\s/:]*:.+@/s,
  // user:password@host/database
  /[^\s/:]:[^\s@]+@[^\s@]+[/:]/,
  // host=… password=…, Server=…;Pwd=… and ?password=…
  /(?:password|pwd)['"]?\s*=/i,
  // {"password": "…"}
  /['"](?:password|pwd)['"]\s*:/i,
];

/**
 * Short forms of a connection string. A tenant's display name could match one by chance, but the
 * name of a server, database or schema is unlikely to.
 */
const SHORT_FORMS = [
  // user:password@host
  /^[^\s/:]+:[^\s/]\S*@\S+$/,
  // host:port:database:user:password, as in .pgpass
  /^[^\s:]+:(?:[56]\d{3}|\*):[^\s:]+:[^\s:]+:./,
];

/**
 * A web URL with a port. Removed before matching, as `host:port/…@` looks like `user:password@`.
 */
const WEB_ORIGIN = /https?:\/\/[\w.-]+:\d+\//g;

function matchesAny(forms: RegExp[], text: string): boolean {
  const decoded = unescape(text).replace(WEB_ORIGIN, '');
  return forms.some((form) => form.test(decoded));
}

/** Whether the text is clearly a connection string with a password, in any of the usual forms. */
export const holdsPassword = (text: string): boolean => matchesAny(CONNECTION_STRINGS, text);

/**
 * Like `holdsPassword`, but it also matches `SHORT_FORMS`, and so may match a harmless display
 * name.
 */
export const mayHoldPassword = (text: string): boolean =>
  matchesAny([...CONNECTION_STRINGS, ...SHORT_FORMS], text);

/**
 * Returns `***` if the text may hold a password, and otherwise the text. Use it before showing or
 * storing user input, in case a connection string was pasted into the wrong field.
 */
export const maskIfSecret = (text: string): string => (mayHoldPassword(text) ? '***' : text);
