import { messageOf } from '../../errors.ts';

/** Turns a failed `listen` into a readable error. `setting` names the option that sets the port. */
export function listenFailure(
  cause: unknown,
  { host, port }: { host: string; port: number },
  setting: string,
): Error {
  const message =
    (cause as NodeJS.ErrnoException).code === 'EADDRINUSE'
      ? `Port ${port} is in use on ${host}. Stop what listens there, or choose another with ${setting}.`
      : `Cannot listen on port ${port} of ${host}: ${messageOf(cause)}`;
  return new Error(message, { cause });
}
