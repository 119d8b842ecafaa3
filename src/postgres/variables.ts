import { LeaseholdError } from '../errors.ts';
import type { Statement, Variables } from './statement.ts';

/**
 * The only settings of PostgreSQL's own that a lease may have as variables. Many of the others
 * choose the role, the schema, a limit or a text format that isolation depends on.
 */
const HARMLESS_SETTINGS = ['timezone', 'lock_timeout'];

/** Throws unless the name is that of an application's own variable, or of a harmless setting. */
export function assertSettable(name: string): void {
  const folded = name.toLowerCase();
  const refuse = (reason: string): never => {
    const message = `A session context cannot set ${JSON.stringify(name)}: ${reason}`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  };
  if (folded.startsWith('leasehold.')) refuse("it is Leasehold's own. Use another prefix.");
  if (folded.includes('.') || HARMLESS_SETTINGS.includes(folded)) return;
  refuse(
    `of PostgreSQL's own settings, only ${HARMLESS_SETTINGS.join(' and ')} are allowed. ` +
      'A variable of yours needs a prefix, as in "app.user_id".',
  );
}

/**
 * What to send so that a transaction which has the variables `from` has `to` instead. They last
 * until the transaction ends. A null value gives a variable its default back.
 */
export function changeVariables(
  from: Variables | undefined,
  to: Variables | undefined,
): Statement[] {
  if (from === to) return [];
  const dropped = Object.keys(from ?? {}).filter((name) => to?.[name] === undefined);
  const changes = [
    ...dropped.map((name) => [name, null]),
    ...Object.entries(to ?? {}).filter(([name, value]) => from?.[name] !== value),
  ];
  if (changes.length === 0) return [];
  const calls = changes.map((_, n) => `pg_catalog.set_config($${2 * n + 1}, $${2 * n + 2}, true)`);
  return [{ text: `select ${calls.join(', ')}`, values: changes.flat(), prepare: true }];
}
