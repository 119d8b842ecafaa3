const READ_TIMEOUT_MS = 10_000;

export class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }

  get rejectsToken() {
    return this.status === 401 || this.status === 403;
  }
}

/** The admin API as `(method, path, body?)`. `onExpired` hears that the token is no longer good. */
export function createApi(token, onExpired) {
  return async (method, path, body) => {
    const headers = { authorization: `Bearer ${token}` };
    if (body) headers['content-type'] = 'application/json';
    const response = await fetch(`admin/${path}`, {
      method,
      headers,
      body: JSON.stringify(body),
      cache: 'no-store',
      // A change goes on in the server whether or not the page waits, so the page waits.
      signal: method === 'GET' ? AbortSignal.timeout(READ_TIMEOUT_MS) : null,
    }).catch(() => {
      throw new ApiError('The server does not answer.');
    });
    const { ok, status } = response;
    const result = await response.json().catch(() => undefined);
    if (ok && result) return result;
    const error = new ApiError(
      result?.detail ?? `The server gave an unexpected reply (${status}).`,
      status,
    );
    if (status === 401) onExpired?.(error);
    throw error;
  };
}
