import type { FastifyInstance, FastifyRequest } from 'fastify';
import { LeaseholdError } from '../../errors.ts';
import { stateOf } from './request-state.ts';

const HEADER = 'leasehold-position';
/**
 * Reported when the real WAL position cannot be read. No replica has replayed this far, so a client
 * that sends it back reads from the primary.
 */
const MAX_POSITION = 2n ** 64n - 1n;

/** The WAL position that a replica must have replayed before it may serve this request's reads. */
export function requestedPosition(request: FastifyRequest): bigint {
  const value = request.headers[HEADER];
  if (value === undefined) return 0n;
  if (typeof value === 'string' && /^\d{1,20}$/.test(value)) return BigInt(value);
  throw new LeaseholdError(
    'VALIDATION_FAILED',
    'Leasehold-Position must be the value of that header in an earlier reply.',
  );
}

/**
 * Adds the WAL position to the reply of a request that wrote. A client that sends the position with
 * later requests is sure to read its own writes.
 */
export function reportPositions(app: FastifyInstance): void {
  app.addHook('onSend', (request, reply, payload, done) => {
    const position = stateOf(request)?.lease?.session.writtenPosition();
    if (!position) return done(null, payload);
    // The write has succeeded, so failing to read its position must not fail the request.
    void position
      .catch(() => MAX_POSITION)
      .then((value) => {
        reply.header(HEADER, String(value));
        done(null, payload);
      });
  });
}
