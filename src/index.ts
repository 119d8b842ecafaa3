export type { Caller } from './auth/caller.ts';
export type { Identity } from './config/auth-config.ts';
export type { LeaseholdConfig } from './config/config.ts';
export type { FormatError, Problem } from './config/error-format.ts';
export {
  compileQuery,
  type CompiledQuery,
  type QueryFactory,
} from './contexts/compiled/compile-query.ts';
export type { Model } from './contexts/model.ts';
export type { NarrowEntityManager } from './contexts/narrow-entity-manager.ts';
export { LeaseholdError, type ErrorCode } from './errors.ts';
export type { TenantResult } from './fleet/tenants/for-each-tenant.ts';
export type { LeaseholdOptions } from './http/leasehold-options.ts';
export { leasehold } from './http/plugin.ts';
export { tenantRoutes } from './http/request/tenant-routes-plugin.ts';
export type { ForEachTenantOptions, Leasehold } from './http/leasehold-api.ts';
export type { RouteOptions, TenantScope } from './http/route-types.ts';
export type { Tenants } from './http/tenants-api.ts';
export { addMember } from './modules/add-member.ts';
export { nextNumber } from './modules/next-number.ts';
export { defineModel } from './modules/define-model.ts';
export {
  defineModule,
  type Migration,
  type Module,
  type ModuleApp,
  type Tenant,
} from './modules/define-module.ts';
export { defineTenantEntity } from './modules/define-tenant-entity.ts';
export { withExtraFields } from './modules/extra-fields.ts';
