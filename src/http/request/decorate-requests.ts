import type { FastifyInstance, FastifyRequest } from 'fastify';
import type { Lease } from '../../contexts/lease.ts';
import { LeaseholdError } from '../../errors.ts';
import { REQUEST_STATE, stateOf } from './request-state.ts';
import { emFor } from './tenant-scope.ts';

/**
 * Adds `auth`, `tenant`, `em` and `emFor` to requests, as getters that read the request's state.
 */
export function decorateRequests(app: FastifyInstance): void {
  const required = <T>(value: T | undefined, name: string): T => {
    if (value) return value;
    throw new LeaseholdError(
      'CONFIG_INVALID',
      `request.${name} is not available here. The route needs config: { leasehold: {} }, and a lease begins with the preHandler hooks.`,
    );
  };
  const leaseOf = (request: FastifyRequest): Lease => required(stateOf(request)?.lease, 'em');
  app.decorateRequest(REQUEST_STATE, null);
  app.decorateRequest('auth', {
    getter() {
      return required(stateOf(this)?.caller, 'auth');
    },
  });
  app.decorateRequest('tenant', {
    getter() {
      return required(stateOf(this)?.tenant, 'tenant').view;
    },
  });
  app.decorateRequest('em', {
    getter() {
      return leaseOf(this).emFor(undefined, stateOf(this)?.options.configuration);
    },
  });
  app.decorateRequest('emFor', {
    getter() {
      return (first?: object | string, second?: string) => emFor(leaseOf(this), first, second);
    },
  });
}
