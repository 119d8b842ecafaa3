/** Something that stands in the way of adopting a schema. */
export interface Obstacle {
  /**
   * An `error` would leak, or is a mistake in the map, and stops `adopt apply`. A `failure` makes
   * some requests fail. A `warning` does neither.
   */
  level: 'error' | 'failure' | 'warning';
  /** The table, view, function or login, as SQL. */
  subject: string;
  /** A sentence that starts with the subject. */
  problem: string;
  remedy: string;
  /** A statement that carries out the remedy. */
  sql?: string;
  /** How many rows it is about. */
  rows?: number;
}

export function obstacle(
  level: Obstacle['level'],
  subject: string,
  problem: string,
  remedy: string,
  sql?: string,
): Obstacle {
  return { level, subject, problem: `${subject} ${problem}`, remedy, ...(sql && { sql }) };
}

export const describeObstacle = ({ problem, remedy, sql }: Obstacle): string =>
  `${problem} ${remedy}${sql ? ` Run: ${sql};` : ''}`;
