import type { EventEmitter } from 'node:events';

/**
 * Announces this instance's own writes to the registry, so that its cache need not wait for the
 * notification. The subjects are those of the notifications, such as `tenant:<key>`.
 */
export type LocalChanges = EventEmitter<{ change: [subject: string] }>;
