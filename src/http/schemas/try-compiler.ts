import Type from 'typebox';
import { isRecord } from '../../config/validate/is-record.ts';
import { sleep } from '../../timers.ts';
import type { Compile } from './json-validator.ts';

const SAMPLE_ROUTE = { method: 'POST', url: '/', httpPart: 'body', httpStatus: '200' };
const ANSWER_LIMIT_MS = 1000;

/** What a compiler does with a JSON Schema. One that `ignores` it lets invalid data through. */
export type Verdict = 'applies' | 'ignores' | 'fails';

/**
 * Tries a validator or serializer compiler on a JSON Schema, with a valid and an invalid value.
 * Compiling alone shows too little: Zod's accepts any schema, and fails only when a request comes.
 * Returns a promise only for an async validator, which fails if it has not answered in a second.
 */
export function tryCompiler(compile: Compile): Verdict | Promise<Verdict> {
  let run: (data: unknown) => unknown;
  try {
    run = compile({ ...SAMPLE_ROUTE, schema: Type.Object({ text: Type.String() }) }) as typeof run;
  } catch {
    return 'fails';
  }
  const [valid, invalid] = [accepts(run, { text: 'a' }), accepts(run, {})];
  if (typeof valid === 'boolean' && typeof invalid === 'boolean') return judge(valid, invalid);
  const answered = async (): Promise<Verdict> => judge(await valid, await invalid);
  const unanswered = sleep(ANSWER_LIMIT_MS, { ref: false }).then((): Verdict => 'fails');
  return Promise.race([answered(), unanswered]);
}

function judge(acceptsValid: boolean, acceptsInvalid: boolean): Verdict {
  if (!acceptsValid) return 'fails';
  return acceptsInvalid ? 'ignores' : 'applies';
}

/** Reads a result as Fastify does. A promise refuses only by rejecting, or with `false`. */
function accepts(run: (data: unknown) => unknown, data: unknown): boolean | Promise<boolean> {
  try {
    const result = run(data);
    if (!isRecord(result)) return result !== false;
    if (typeof result.then !== 'function') return !result.error;
    return Promise.resolve<unknown>(result).then(
      (value) => value !== false,
      () => false,
    );
  } catch {
    return false;
  }
}
