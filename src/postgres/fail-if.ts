import { messageOf } from '../errors.ts';
import { sqlStateOf } from './database-errors.ts';

const UNDEFINED_OBJECT = '42704';

/**
 * An SQL expression that fails if the condition holds. Plain SQL cannot raise an error, so it asks
 * for a setting that does not exist. The error has `message` in it, as that setting's name.
 */
export const failIf = (condition: string, message: string): string =>
  `case when ${condition} then pg_catalog.current_setting('${message}') end`;

/** Whether the error came from a `failIf` with that message. */
export const hasFailedWith = (error: unknown, message: string): boolean =>
  sqlStateOf(error) === UNDEFINED_OBJECT && messageOf(error).includes(message);
