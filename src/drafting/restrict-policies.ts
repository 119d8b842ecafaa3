import type { DatabaseTable, SqlPolicyDef } from '@mikro-orm/postgresql';

const COMMANDS = ['select', 'insert', 'update', 'delete'] as const;

/**
 * Rewrites an entity's permissive policies as restrictive ones that allow the same rows. A row
 * needs only one permissive policy, so beside the tenant policy each would open other tenants' rows.
 */
export function restrictPolicies(table: DatabaseTable): void {
  // The entity has switched its policies off, but a tenant table always has row-level security on.
  if (!table.rlsEnabled) return table.setPolicies([]);
  const isForRequests = ({ type, roles }: SqlPolicyDef): boolean =>
    type === 'permissive' && roles.every((role) => role.toLowerCase() === 'public');
  const permissive = table.getPolicies().filter(isForRequests);
  const others = table.getPolicies().filter((policy) => !isForRequests(policy));
  const [first] = permissive;
  if (!first && !deniesAll(table)) return;
  if (permissive.length === 1 && first?.command === 'all') {
    return table.setPolicies([...others, { ...first, type: 'restrictive' }]);
  }
  table.setPolicies([...others, ...COMMANDS.map((command) => combine(permissive, command))]);
}

/**
 * For a table without a permissive policy for everyone: whether requests should get no rows. That
 * is so if only named roles are let in, or if row-level security is forced and there is no policy.
 * Restrictive policies alone are taken to narrow the tenant policy.
 */
function deniesAll(table: DatabaseTable): boolean {
  const policies = table.getPolicies();
  return policies.length > 0 ? policies.some(({ type }) => type === 'permissive') : table.rlsForced;
}

/** One policy that allows what any of the given ones allows for the command. */
function combine(policies: SqlPolicyDef[], command: (typeof COMMANDS)[number]): SqlPolicyDef {
  const applying = policies.filter((policy) => ['all', command].includes(policy.command));
  const anyOf = (conditions: (string | undefined)[]): string =>
    conditions.flatMap((condition) => (condition ? `(${condition})` : [])).join(' or ') || 'false';
  return {
    name: `allows_${command}`,
    command,
    type: 'restrictive',
    roles: [],
    ...(command !== 'insert' && { using: anyOf(applying.map(({ using }) => using)) }),
    ...(['insert', 'update'].includes(command) && {
      check: anyOf(applying.map(({ check, using }) => check ?? using)),
    }),
  };
}
