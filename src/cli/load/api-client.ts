import { fetch } from 'undici';
import { messageOf } from '../../errors.ts';

const TIMEOUT_MS = 60_000;

export interface Reply {
  status: number;
  text: string;
}

/** Calls the server with one token. Used to set up, monitor and clean up, not for the load. */
export class ApiClient {
  readonly url: string;
  readonly authorization: string;

  constructor(url: string, token: string) {
    this.url = url.replace(/\/+$/, '');
    this.authorization = `Bearer ${token}`;
  }

  async send(method: string, path: string, body?: object): Promise<Reply> {
    try {
      const response = await fetch(this.url + path, {
        method,
        headers: {
          authorization: this.authorization,
          ...(body && { 'content-type': 'application/json' }),
        },
        body: body && JSON.stringify(body),
        redirect: 'manual',
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      return { status: response.status, text: await response.text() };
    } catch (cause) {
      const reason = messageOf((cause as Error).cause ?? cause);
      throw new Error(`${this.url} does not answer: ${reason}`, { cause });
    }
  }

  /** Returns the parsed body of a successful reply, and throws for any other status. */
  async expect<T>(method: string, path: string, body?: object): Promise<T> {
    const reply = await this.send(method, path, body);
    if (reply.status < 300) return parse(reply.text) as T;
    const { detail = '' } = parse(reply.text) as { detail?: string };
    throw new Error(`${method} ${path} gave ${codeOf(reply)}. ${detail}`.trim());
  }
}

/** A reply's status and error code, such as `503 POOL_EXHAUSTED`. */
export function codeOf({ status, text }: Reply): string {
  const code = /"code":"([A-Z_]{1,40})"/.exec(text)?.[1];
  return code ? `${status} ${code}` : String(status);
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text) ?? {};
  } catch {
    return {};
  }
}
