import {
  diag,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
  type Span,
  type Tracer,
} from '@opentelemetry/api';
import { LeaseholdError } from '../errors.ts';
import type { Session } from '../postgres/session.ts';
import { withoutValues } from '../postgres/without-values.ts';
import type { LeaseRequest, Leases } from '../serving/leases.ts';
import { performance } from '../timers.ts';

interface LeaseTrace {
  readonly tracer: Tracer;
  readonly span: Span;
  connectionWaitMs: number;
  databaseMs: number;
  statements: number;
}

/**
 * Records an OpenTelemetry span for each lease, as a child of the caller's span, and a child of
 * that for each statement. If there is no tracer provider or the trace is not sampled, the lease's
 * span is not recording, and no statement spans are created.
 */
export function traceLeases(leases: Leases): void {
  const traces = new Map<Session, LeaseTrace>();

  leases.on(
    'lease',
    catchErrors((tenant, waitedMs, session, request) => {
      const traced = startLeaseSpan(tenant, waitedMs, request);
      if (traced) traces.set(session, traced);
    }),
  );

  leases.on(
    'acquireFailed',
    catchErrors((tenant, waitedMs, error, request) => {
      const traced = startLeaseSpan(tenant, waitedMs, request);
      if (!traced) return;
      traced.span.setAttribute(
        'error.type',
        error instanceof LeaseholdError ? error.code : '_OTHER',
      );
      traced.span.setStatus({ code: SpanStatusCode.ERROR });
      endLeaseSpan(traced);
    }),
  );

  leases.on('connectionWait', (_tenant, ms, session) => {
    const traced = traces.get(session);
    if (traced) traced.connectionWaitMs += ms;
  });

  leases.on(
    'statement',
    catchErrors((tenant, statement, ms, session) => {
      const traced = traces.get(session);
      if (!traced) return;
      traced.databaseMs += ms;
      traced.statements++;
      const now = performance.now();
      const attributes = {
        'leasehold.tenant': tenant,
        'db.system.name': 'postgresql',
        'db.query.text': withoutValues(statement),
      };
      const options = { kind: SpanKind.CLIENT, startTime: now - ms, attributes };
      const parent = trace.setSpan(ROOT_CONTEXT, traced.span);
      traced.tracer.startSpan('leasehold.statement', options, parent).end(now);
    }),
  );

  leases.on(
    'ended',
    catchErrors((session) => {
      const traced = traces.get(session);
      if (!traced) return;
      traces.delete(session);
      endLeaseSpan(traced);
    }),
  );
}

/** The application's span processor may throw. That must not leak a lease or fail a write. */
function catchErrors<A extends unknown[]>(listener: (...args: A) => void): (...args: A) => void {
  return (...args) => {
    try {
      listener(...args);
    } catch (error) {
      diag.error('Leasehold could not record a span.', error);
    }
  };
}

function startLeaseSpan(
  tenant: string,
  waitedMs: number,
  request: LeaseRequest,
): LeaseTrace | undefined {
  // The tracer is not cached: the application may register its provider after Leasehold has
  // started.
  const tracer = trace.getTracer('leasehold');
  const span = tracer.startSpan('leasehold.lease', {
    startTime: performance.now() - waitedMs,
    attributes: { 'leasehold.tenant': tenant },
  });
  if (!span.isRecording()) return undefined;
  span.setAttributes({
    'leasehold.purpose': request.purpose,
    'leasehold.context_wait_ms': waitedMs,
  });
  return { tracer, span, connectionWaitMs: 0, databaseMs: 0, statements: 0 };
}

function endLeaseSpan({ span, connectionWaitMs, databaseMs, statements }: LeaseTrace): void {
  span.setAttributes({
    'leasehold.connection_wait_ms': connectionWaitMs,
    'leasehold.database_ms': databaseMs,
    'leasehold.statements': statements,
  });
  span.end(performance.now());
}
