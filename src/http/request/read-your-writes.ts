import type { FastifyInstance, FastifyRequest } from 'fastify';
import { LeaseholdError } from '../../errors.ts';
import { stateOf } from './request-state.ts';

const HEADER = 'leasehold-position';
/** No replica has replayed this far, so a client that sends it reads from the primary. */
const UNKNOWN = 2n ** 64n - 1n;

/** The WAL position that the client wants its reads to have reached. */
export function requestedPosition(request: FastifyRequest): bigint {
  const value = request.headers[HEADER];
  if (value === undefined) return 0n;
  if (typeof value === 'string' && /^\d{1,20}$/.test(value)) return BigInt(value);
  throw new LeaseholdError('VALIDATION_FAILED', 'Leasehold-Position must be as a reply gave it.');
}

/** Tells a client that has written where its write is, for it to send with later reads. */
export function reportPositions(app: FastifyInstance): void {
  app.addHook('onSend', (request, reply, payload, done) => {
    const position = stateOf(request)?.lease?.session.writtenPosition();
    if (!position) return done(null, payload);
    // The write is done, and must not be reported as failed.
    void position
      .catch(() => UNKNOWN)
      .then((value) => {
        reply.header(HEADER, String(value));
        done(null, payload);
      });
  });
}
