import { LeaseholdError } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';

/** Rows must not skip a data migration, or go through one twice, whether its module is loaded or not. */
export function checkHistories(from: History, to: History, origin: 'source' | 'archive'): void {
  const [source, target] = [stepsIn(from), stepsIn(to)];
  const odd = [...source, ...target].find(
    (step) => source.includes(step) !== target.includes(step),
  );
  if (odd === undefined) return;
  throw new LeaseholdError(
    'CONFLICT',
    source.includes(odd)
      ? `Only the ${origin} has had the migration ${odd}, which no module of this instance has. Use an instance that has it. A module that is retired must stay loaded with its migrations.`
      : `Only the target has had the migration ${odd}. Run \`leasehold migrate\`, and use an instance that has that migration.`,
  );
}

const stepsIn = (history: History): string[] =>
  Object.entries(history).flatMap(([module, names]) => names.map((name) => `${module}/${name}`));
