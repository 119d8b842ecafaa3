/** Whether one of the names is the tenant's id or an alias of it. */
export function includesTenant(
  names: readonly string[],
  tenant: { id: string; aliases: readonly string[] },
): boolean {
  return names.includes(tenant.id) || tenant.aliases.some((alias) => names.includes(alias));
}
