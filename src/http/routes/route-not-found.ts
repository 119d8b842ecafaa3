import type { FastifyReply, FastifyRequest } from 'fastify';
import { LeaseholdError } from '../../errors.ts';
import { sendProblem } from '../errors/send-problem.ts';

export const routeNotFound = (method: string): LeaseholdError =>
  new LeaseholdError('NOT_FOUND', `There is no ${method} route at this path.`);

export function sendRouteNotFound(request: FastifyRequest, reply: FastifyReply): void {
  sendProblem(routeNotFound(request.method), request, reply);
}
