const WITH_PASSWORD = [
  // postgres://user:password@host
  /:\/\/[^\s/:]*:.+@/s,
  // user:password@host/database
  /[^\s/:]:[^\s@]+@[^\s@]+[/:]/,
  // host=… password=…, Server=…;Pwd=… and ?password=…
  /(?:password|pwd)['"]?\s*=/i,
];

/** Whether the text looks like a connection string with a password, in any of the usual forms. */
export const holdsPassword = (text: string): boolean =>
  WITH_PASSWORD.some((form) => form.test(text));

/** For a user's text that is about to be shown or stored, and may have been pasted in the wrong place. */
export const unlessSecret = (text: string): string => (holdsPassword(text) ? '***' : text);
