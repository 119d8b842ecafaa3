import { LeaseholdError } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';

/**
 * Throws unless both sides have had the same migrations, including those of modules that are not
 * loaded. Otherwise the copied rows would skip a data migration, or go through one twice.
 */
export function checkHistories(from: History, to: History, origin: 'source' | 'archive'): void {
  const [source, target] = [stepsIn(from), stepsIn(to)];
  const differing = [...source, ...target].find(
    (step) => source.includes(step) !== target.includes(step),
  );
  if (differing === undefined) return;
  throw new LeaseholdError(
    'CONFLICT',
    source.includes(differing)
      ? `Only the ${origin} has had the migration ${differing}, which no module of this instance has. Use an instance that has it. A module that is retired must stay loaded with its migrations.`
      : `Only the target has had the migration ${differing}. Run \`leasehold migrate\`, and use an instance that has that migration.`,
  );
}

const stepsIn = (history: History): string[] =>
  Object.entries(history).flatMap(([module, names]) => names.map((name) => `${module}/${name}`));
