import { kindOf } from '../../modules/module-traits.ts';
import { warnIfShared } from '../../storage/adopt/looks-shared.ts';
import type { FleetServices } from '../services.ts';

/** Logs a warning for each unmanaged module whose entities map what looks like a tenant column. */
export function warnOfSharedEntities({
  modules,
  log,
}: Pick<FleetServices, 'modules' | 'log'>): void {
  for (const module of modules.all.filter((each) => kindOf(each) === 'unmanaged')) {
    const columns = modules
      .tablesOf(module)
      .flatMap(({ tableName: table, props }) =>
        props.flatMap(({ fieldNames = [] }) => fieldNames.map((column) => ({ table, column }))),
      );
    const warning = warnIfShared(columns);
    if (warning) log.warn({ module: module.name }, warning);
  }
}
