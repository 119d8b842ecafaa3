import type { SessionContext } from '@mikro-orm/core';
import { LeaseholdError } from '../../errors.ts';
import type { Variables } from '../../postgres/statement.ts';
import { assertSettable } from '../../postgres/variables.ts';

/**
 * The variables of MikroORM's session context, as the text that MikroORM would send. Throws if the
 * context has a role, or a variable that a lease may not set.
 */
export function variablesOf(context: SessionContext | undefined): Variables | undefined {
  if (!context) return undefined;
  if (context.role) {
    throw new LeaseholdError(
      'CONFIG_INVALID',
      `A session context cannot have a role (${JSON.stringify(context.role)}): isolation is ` +
        "checked for the login of requests alone. Put the role's name into a variable instead.",
    );
  }
  const variables: Record<string, string> = {};
  for (const [name, value] of Object.entries(context.variables ?? {})) {
    assertSettable(name);
    variables[name] = value instanceof Date ? value.toISOString() : String(value);
  }
  return variables;
}
