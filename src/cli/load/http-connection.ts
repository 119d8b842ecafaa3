import { Client, errors } from 'undici';
import type { Reply } from './api-client.ts';

export interface HttpRequest {
  method: 'GET' | 'PATCH';
  path: string;
  authorization: string;
  /** A JSON body. */
  body?: string;
}

/**
 * One keep-alive connection, which carries one request at a time. If the connection fails or the
 * server closes it, the next request opens a new one. This uses undici because `node:http` takes
 * far more CPU per request, and the generator often shares a machine with the server.
 */
export class HttpConnection {
  readonly #origin: string;
  readonly #connectTimeoutMs: number;
  /** Restarted by each request, so it fires only if the latest request takes too long. */
  readonly #timeout: NodeJS.Timeout;
  #client: Client | undefined;

  constructor(origin: string, timeoutMs: number) {
    this.#origin = origin;
    // Longer than the request's timeout, so that undici's connect timeout only cleans up the socket
    // of a request that has already timed out.
    this.#connectTimeoutMs = 2 * timeoutMs;
    this.#timeout = setTimeout(() => {
      const error = new Error(`No complete reply arrived within ${timeoutMs} ms.`);
      void this.#client?.destroy(Object.assign(error, { code: 'TIMEOUT' }));
      this.#client = undefined;
    }, timeoutMs);
  }

  /** Resolves with the whole reply. Rejects with the socket's error, or with the code `TIMEOUT`. */
  async send({ method, path, authorization, body }: HttpRequest): Promise<Reply> {
    this.#client ??= new Client(this.#origin, { connectTimeout: this.#connectTimeoutMs });
    this.#timeout.refresh();
    const headers = ['authorization', authorization];
    if (body !== undefined) headers.push('content-type', 'application/json');
    try {
      const response = await this.#client.request({ method, path, headers, body });
      return { status: response.statusCode, text: await response.body.text() };
    } catch (cause) {
      if (!(cause instanceof errors.SocketError)) throw cause;
      // The server closed the connection before the reply was complete. Node calls that ECONNRESET.
      throw Object.assign(new Error(cause.message, { cause }), { code: 'ECONNRESET' });
    }
  }

  /** A request that is still waiting for its reply rejects. */
  async close(): Promise<void> {
    clearTimeout(this.#timeout);
    await this.#client?.destroy();
  }
}
