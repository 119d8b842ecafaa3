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

/** These could be a display name, but hardly the name of a server, a database or a schema. */
const SHORT_FORMS = [
  // user:password@host
  /^[^\s/:]+:[^\s/]\S*@\S+$/,
  // host:port:database:user:password, as in .pgpass
  /^[^\s:]+:(?:[56]\d{3}|\*):[^\s:]+:[^\s:]+:./,
];

/** A web address with a port, which would pass for `user:password` if an `@` follows. */
const WEB_ORIGIN = /https?:\/\/[\w.-]+:\d+\//g;

function matchesAny(forms: RegExp[], text: string): boolean {
  const decoded = unescape(text).replace(WEB_ORIGIN, '');
  return forms.some((form) => form.test(decoded));
}

/** Whether the text is plainly a connection string with a password, in any of the usual forms. */
export const holdsPassword = (text: string): boolean => matchesAny(CONNECTION_STRINGS, text);

/** Like `holdsPassword`, but it also matches `SHORT_FORMS`, and so may match a harmless display name. */
export const mayHoldPassword = (text: string): boolean =>
  matchesAny([...CONNECTION_STRINGS, ...SHORT_FORMS], text);

/** For a user's text that is about to be shown or stored, and may have been pasted in the wrong place. */
export const maskIfSecret = (text: string): string => (mayHoldPassword(text) ? '***' : text);
